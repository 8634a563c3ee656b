"""This module recognises times that were rounded when they were recorded.

Ties at rounded times look like infinitely sharp spikes. So a rounded time is read as what it is:
the statement that the event lay somewhere in one interval of a lattice.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate

# With more steps than this in the window no model resolves one step, so times count as exact.
MAX_STEPS = 100_000
# A time is on the lattice if it lies within this share of a step, which allows for single
# precision.
SLACK = 1e-2
# Times count as rounded if at least so many tie, and at least this share of them. A judgement.
FEWEST_TIES = 10
LEAST_TIED_SHARE = 0.05


def find_step(times: Array, length: float) -> float:
    """Return the step of the lattice on which sorted, heavily tied `times` lie, or 0."""
    spacings = np.diff(times)
    apart = spacings > SLACK * length / MAX_STEPS
    if apart.sum() < 4 or (~apart).sum() < max(FEWEST_TIES, len(times) * LEAST_TIED_SHARE):
        return 0.0
    spacings = spacings[apart]
    step = (times[-1] - times[0]) / np.round(spacings / spacings.min()).sum()
    return float(step) if length / step <= MAX_STEPS and not off_lattice(times, step).any() else 0.0


def common_step(times: Array, length: float) -> float:
    """Return the step of the widest lattice that holds all sorted `times`, tied or not, or 0."""
    finest = length / MAX_STEPS / 10
    spacings = np.diff(times)
    spacings = spacings[spacings > SLACK * finest]
    if len(spacings) < 10:
        return 0.0
    step = spacings.min()
    while step > finest:  # Euclid's algorithm
        rests = np.abs(spacings - step * np.round(spacings / step))
        if not (rests := rests[rests > SLACK * finest]).size:
            return float(step)
        step = rests.min()
    return 0.0


def off_lattice(times: Array, step: float) -> Array:
    """Return a mask of the times that are not a whole number of steps after the first."""
    steps = (times - times[:1]) / step
    return np.abs(steps - np.round(steps)) > SLACK


def lattice_intervals(
    times: Array, step: float, length: float, shift: float
) -> tuple[Array, Array]:
    """Return the edges and counts of the lattice's intervals.

    Each interval starts `shift` steps before the time that stands for it.
    """
    first = times[0] - shift * step
    index = np.arange(np.ceil(SLACK - first / step), (length - first) / step - SLACK)
    edges = np.concatenate([[0], first + step * index, [length]])
    inside = times + (0.5 - shift) * step
    return edges, np.bincount(locate(edges, inside, SLACK * step), minlength=len(edges) - 1)


def likely_shifts(times: Array, step: float, length: float) -> list[float]:
    """Guess whether times were rounded down (0), to the nearest (0.5) or up (1), likeliest first.

    The window's ends tell: rounding down never gives the end, and rounding up never the start.
    Where too few events lie near the ends to tell, the choice matters as little.
    """
    if off_lattice(np.array([times[0], 0.0]), step).any():
        return [0.5]
    if length - times[-1] > SLACK * step:
        return [0.0]
    return [0.5] if times[0] < SLACK * step else [1.0, 0.5]


def come_in_batches(times: Array) -> bool:
    """Whether sorted `times` tie far more often than any rounding of independent ones explains.

    Rounding, even of only some times, makes a gap of zero no commoner than a gap of one step.
    """
    distinct, sizes = np.unique(times, return_counts=True)
    shared = np.sum(sizes > 1)
    if shared < 10 or len(distinct) > 0.9 * len(times):
        return False
    spacings = np.diff(distinct)
    _, repeats = np.unique(np.round(spacings / spacings.min()), return_counts=True)
    return bool(shared > 4 * repeats.max())
