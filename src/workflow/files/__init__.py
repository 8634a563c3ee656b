"""This package saves and loads fits, and writes reports."""
