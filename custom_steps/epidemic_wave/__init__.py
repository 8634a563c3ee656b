"""One wave of an epidemic: the compiled sampler."""
