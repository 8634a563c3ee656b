"""This package reads files and tables, in the forms in which people keep them, into `Events`."""
