"""The Markov-modulated rate: the PyMC model and its curve."""
