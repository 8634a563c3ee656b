"""The sparse Gaussian process: the compiled sampler."""
