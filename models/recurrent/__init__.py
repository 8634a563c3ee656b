"""Recurrent events of subjects: the PyMC model and its curve."""
