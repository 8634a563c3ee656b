"""This package holds events as arrays: for models, for kernels and in a saved result."""
