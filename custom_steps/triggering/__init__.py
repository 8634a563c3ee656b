"""The samplers of `self_exciting`."""
