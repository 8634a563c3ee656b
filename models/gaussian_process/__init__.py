"""The sparse Gaussian process: the PyMC model and its curve."""
