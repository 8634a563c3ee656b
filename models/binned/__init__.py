"""Rates that are constant on bins: the PyMC models and their curves."""
