"""This package holds panels, which are related series on one time axis, and says which series are
neighbours.
"""
