"""Erlang mixtures, in time and in the plane: the PyMC model and its curve."""
