"""This package computes the quantities that follow from a result's curve."""
