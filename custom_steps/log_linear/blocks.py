"""This module describes the blocks of the prior's precision matrix, one for each term of the model.

A block names the hyperparameters that it depends on. The first three kinds are diagonal, and their
weights together are the *effects*. The last two are a *process*, of which a model has at most one.
"""

from dataclasses import dataclass
from typing import TypeAlias

from pymc_intensity._types import Array


@dataclass(frozen=True, eq=False)
class FixedSpreads:
    """Independent normals with these standard deviations."""

    spreads: Array


@dataclass(frozen=True, eq=False)
class GivenPrior:
    """One coefficient, whose prior is this row of `densities`.

    Its effect is (coefficient − `centre`)/`spread`, which is taken as nearly standard normal.
    """

    row: tuple[float, ...]
    centre: float
    spread: float


@dataclass(frozen=True, eq=False)
class FallingSpreads:
    """Independent normals whose variances fall as rank^(−2 · smoothness), and add up to amplitude².

    A `slow` block can explain what a long-lived noise would.
    """

    ranks: Array
    amplitude: str
    smoothness: str | None = None
    slow: bool = False


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """An Ornstein–Uhlenbeck process. `gaps` has each knot's distance from the last, or infinity."""

    gaps: Array
    scale: str
    time: str


@dataclass(frozen=True, eq=False)
class Spectral:
    """A Matérn field on a grid of this `shape` and these `lengths`: diagonal in its modes."""

    shape: tuple[int, ...]
    lengths: Array
    amplitude: str
    range: str
    smoothness: str
    nugget: str | None = None


Block: TypeAlias = FixedSpreads | GivenPrior | FallingSpreads | Tridiagonal | Spectral
