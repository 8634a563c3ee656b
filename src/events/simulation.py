"""This module simulates a Poisson process with a given intensity, by thinning.

Candidates are drawn from a piecewise constant envelope h(t) ≥ λ(t), and each is kept with
probability λ(t) / h(t) (Lewis and Shedler, 1979). If a candidate shows that an envelope found on a
grid is too low, it is raised there and all candidates are drawn again.
"""

import inspect
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from pymc_intensity._types import Array, Polygon, Seed, Spans, Window
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.events import Events
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.record import product_points

# The number of the envelope's boxes along each side, by dimension: about 65,536 in all.
ENVELOPE_BOXES_PER_SIDE = {1: 2**16, 2: 256, 3: 40}
# A simulation that expects more candidate events than this is refused. A judgement.
MAX_CANDIDATES = 200_000_000


def simulate(
    intensity: Callable[..., Any] | float,
    window: Window | Polygon,
    *,
    replicates: int = 1,
    gaps: Spans | None = None,
    unit: str | None = None,
    bound: float | None = None,
    random_seed: Seed = None,
    degrees: bool = False,
) -> Events:
    """Draw a Poisson process.

    Parameters
    ----------
    intensity : function or number
        The rate per unit and replicate. In time it is called with the times, as datetimes if the
        window is; in space as `f(x, y)` or `f(x, y, z)` or, if it takes one argument, with an
        (n, d) array. A function that takes only one position at a time works too, more slowly.
    window, replicates, gaps, unit, degrees
        As for `Events`.
    bound : float
        An upper limit of the intensity. Without it, local limits are found on a grid of 65,536
        boxes or so, and a spike narrower than one box can be missed.
    random_seed : int or numpy.random.Generator

    Examples
    --------
    >>> simulate(lambda t: 2 + t, window=(0, 10), replicates=5, random_seed=1).window
    (0.0, 10.0)
    """
    empty = Events([], window, replicates=replicates, gaps=gaps, unit=unit, degrees=degrees)
    axis, rng = empty.axis, np.random.default_rng(random_seed)
    rate = _on_offsets(intensity, axis)
    if bound is None:
        edges, heights = _envelope(rate, axis)
    else:
        edges = tuple(np.array([0, length]) for length in axis.lengths)
        heights = np.array([checks.positive_number("bound", bound)])
    corners = product_points(tuple(side[:-1] for side in edges))
    widths = product_points(tuple(map(np.diff, edges)))
    volumes = replicates * reduce(np.multiply, widths.T)
    while True:
        if heights @ volumes > MAX_CANDIDATES:
            raise ValueError(
                f"intensity is too high: simulating it would take {heights @ volumes:.3g} "
                f"candidate events, and the limit is {MAX_CANDIDATES:,}."
            )
        box = np.repeat(np.arange(len(heights)), rng.poisson(heights * volumes))
        points = corners[box] + widths[box] * rng.random((len(box), axis.ndim))
        values = rate(points)
        over = values > heights[box]
        if not over.any():
            break
        if bound is not None:
            raise ValueError(f"bound is {bound}, but the intensity reaches {values.max():.6g}.")
        np.maximum.at(heights, box[over], 2 * values[over])
    kept = rng.random(len(box)) * heights[box] < values
    kept &= empty.record.exposure.at(points[:, 0], axis.tolerance[0]) > 0
    positions = _positions(points[kept & empty.record.inside(points)], axis)
    window = axis.window if axis.ndim == 1 else window
    return Events(
        positions, window, replicates=replicates, gaps=gaps, unit=axis.unit, degrees=degrees
    )


def _envelope(rate: Callable[[Array], Array], axis: Axis) -> tuple[tuple[Array, ...], Array]:
    """Return the edges of a grid of boxes, and a height above the intensity on each box."""
    fractions = np.linspace(0, 1, ENVELOPE_BOXES_PER_SIDE[axis.ndim] + 1)
    if axis.ndim == 1:  # ever finer toward the ends, where a hazard may be infinite
        near = fractions[1] * 0.5 ** np.arange(1, 25)
        near = near[near * axis.lengths[0] > axis.tolerance[0]]
        fractions = np.unique(np.concatenate([fractions, near, 1 - near]))
    edges = tuple(fractions * length for length in axis.lengths)
    middles = tuple(map(midpoints, edges))
    values = rate(product_points(middles)).reshape([len(side) for side in middles])
    return edges, 1.2 * maximum_filter(values, size=3, mode="nearest").ravel()


def _positions(offsets: Array, axis: Axis) -> Any:
    return axis.labels(offsets[:, 0]) if axis.ndim == 1 else axis.places(offsets)


def _on_offsets(intensity: Any, axis: Axis) -> Callable[[Array], Array]:
    """Wrap the user's intensity as a function of (n, d) offsets that checks its values."""
    function = intensity if callable(intensity) else lambda _: intensity
    takes_coordinates = axis.ndim > 1 and _takes_coordinates(function, axis.ndim)

    def rate(offsets: Array) -> Array:
        positions = _positions(offsets, axis)
        try:
            values = function(*positions.T) if takes_coordinates else function(positions)
            if np.ndim(values) == 0 and len(offsets) > 1 and callable(intensity):
                _check_constant(
                    values,
                    [function(*p) if takes_coordinates else function(p) for p in positions[:2]],
                )
            values = np.broadcast_to(np.asarray(values, dtype=float), len(offsets))
        except (TypeError, ValueError, AttributeError):
            each = (function(*p) if takes_coordinates else function(p) for p in positions)
            values = np.fromiter(each, float, len(offsets))
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise ValueError(
                f"intensity must be finite and not negative, but is {values[bad][0]} "
                f"at {positions[bad.argmax()]}."
            )
        return values

    return rate


def _check_constant(together: Any, singly: list[Any]) -> None:
    """Raise if a function's single value for many positions differs from its value for each.

    It is then no constant, but has summed over the positions.
    """
    if any(value != together for value in singly):
        raise TypeError("the function takes one position at a time")


def _takes_coordinates(function: Callable[..., Any], ndim: int) -> bool:
    """Return whether a function is called as `f(x, y)`, and not with one array of points."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # no signature, as for a NumPy ufunc
        pass
    return getattr(function, "nin", 1) == ndim
