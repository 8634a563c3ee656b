"""This package holds the bundled data files. README.md gives their sources and licences."""
