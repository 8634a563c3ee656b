"""Linear algebra, optimisation, random numbers and threads, for any sampler to use."""
