"""Score a forecast of counts by proper scoring rules (Gneiting and Raftery, 2007)."""

import numpy as np
from scipy.special import stdtr

from pymc_intensity._types import Array
from pymc_intensity.workflow.scoring.importance import log_mean

# The quantile loss is averaged over the deciles, and coverage is that of the 95% interval.
LEVELS = np.arange(1, 10) / 10
TAIL = 0.025


def from_drawn_counts(counts: Array, drawn: Array) -> Array:
    """Return log-probabilities by draw, from a kernel density on the drawn counts' logarithms.

    Each drawn count is blurred a little, so that no count is impossible.
    """
    centres, size = np.log(drawn + 0.5), len(drawn)
    spread = np.maximum(0.5 * centres.std(axis=0) * size**-0.2, 0.01)
    with np.errstate(divide="ignore"):
        low, high = ((np.log(counts + k) - centres) / spread for k in (0, 1))
    # The smaller tail, since the difference of two numbers near 1 would vanish.
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    return np.log(np.maximum(stdtr(3, high) - stdtr(3, low), 1e-300))


def scored(counts: Array, drawn: Array, terms: Array) -> dict[str, Array]:
    """Return each interval's scores, from the `drawn` counts and each draw's log-probabilities."""
    drawn, size = np.sort(drawn, axis=0).astype(float), len(drawn)
    deciles, (low, high) = (np.quantile(drawn, q, axis=0) for q in (LEVELS, [TAIL, 1 - TAIL]))
    spread = (2 * np.arange(size) + 1 - size) @ drawn / size**2  # half the mean distance of two
    errors = counts - deciles
    return {
        "count": counts,
        "median": deciles[len(LEVELS) // 2],
        "lower": low,
        "upper": high,
        "log_score": log_mean(terms),
        "crps": np.abs(drawn - counts).mean(axis=0) - spread,
        "quantile_loss": 2 * np.mean(errors * (LEVELS[:, None] - (errors < 0)), axis=0),
        "coverage": (low <= counts) & (counts <= high),
    }
