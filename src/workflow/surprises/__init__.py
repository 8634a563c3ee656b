"""This package says what was unusual in a record, whether it is unusual now, and what it cost."""
