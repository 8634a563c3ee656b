"""Quantities that follow from a result's curve."""
