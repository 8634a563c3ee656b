"""This package tests whether a fit can be believed: its convergence, and its fit to the data."""
