"""This module says which lengths along a window's two axes count as the same distance."""

import numpy as np

from pymc_intensity._types import Array


def natural_lengths(lengths: Array) -> Array:
    """Return for each axis the length that counts as the window's size.

    A very long box is taken to have different units on its two axes, so each keeps its own length.
    """
    return np.full(2, np.sqrt(lengths.prod())) if 0.1 < lengths[0] / lengths[1] < 10 else lengths


def isotropic_lengths(sides: Array) -> Array:
    """Return a box's sides, rescaled to the units in which a field on it is isotropic."""
    return sides / natural_lengths(sides) * np.sqrt(sides.prod())
