"""The arrays in which events are held: for models, for kernels and in a saved result."""
