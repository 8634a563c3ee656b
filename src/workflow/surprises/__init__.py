"""What was unusual, whether it is unusual now, and how much it cost."""
