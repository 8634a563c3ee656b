"""One wave of an epidemic: the PyMC model and its curve."""
