"""From files and tables, as people keep them, to `Events`."""
