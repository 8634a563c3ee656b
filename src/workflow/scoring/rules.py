"""The scores of a forecast of counts."""

import numpy as np
from scipy.special import stdtr

from pymc_intensity._types import Array
from pymc_intensity.workflow.scoring.importance import log_mean

LEVELS, TAIL = np.arange(1, 10) / 10, 0.025


def from_drawn_counts(counts: Array, drawn: Array) -> Array:
    """Log-probabilities from drawn counts, each blurred a little so that no count is impossible."""
    centres, size = np.log(drawn + 0.5), len(drawn)
    spread = np.maximum(0.5 * centres.std(axis=0) * size**-0.2, 0.01)
    with np.errstate(divide="ignore"):
        low, high = ((np.log(counts + k) - centres) / spread for k in (0, 1))
    # The smaller tail, since the difference of two numbers near 1 would vanish.
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    return np.log(np.maximum(stdtr(3, high) - stdtr(3, low), 1e-300))


def scored(counts: Array, drawn: Array, terms: Array) -> dict[str, Array]:
    """From each draw's predicted counts, and its log-probability of the true ones."""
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
