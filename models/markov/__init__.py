"""This package holds the Markov-modulated rate: its PyMC model, its forms and its curve."""
