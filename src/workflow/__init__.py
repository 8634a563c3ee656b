"""What works on any result. Nothing here knows a model by name."""
