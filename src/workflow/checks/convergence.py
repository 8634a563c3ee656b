"""Compute the rank-normalised split R-hat and the bulk ESS of many quantities at once (Vehtari et
al., 2021).

ArviZ computes the same, one quantity at a time, which would take longer than many a whole fit.
"""

import numpy as np
from scipy.special import ndtri

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.autocorrelation import autocovariances, integrated_time


def rhat_and_ess(values: Array) -> tuple[Array, Array]:
    """Return R-hat and the bulk ESS of values by (quantity, chain, draw).

    No quantity may be constant, and there must be at least 4 draws.
    """
    half = values.shape[-1] // 2
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    scores = _normal_scores(split)
    spread = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_rhat(scores), _rhat(spread)), _ess(scores)


def _normal_scores(values: Array) -> Array:
    """Replace each quantity's draws by the normal quantiles of their ranks (Blom, 1958)."""
    size = values[0].size
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))  # at half ranks
    scores = np.empty((len(values), size))
    for row, out in zip(values.reshape(scores.shape), scores, strict=True):
        order = row.argsort()
        ordered = row[order]
        runs = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        out[order] = np.repeat(table[runs[:-1] + runs[1:] - 1], np.diff(runs))  # ties share a rank
    return scores.reshape(values.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """Return the variance within the chains, and the estimate of the posterior's variance."""
    n = chains.shape[-1]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (n - 1) / n + chains.mean(axis=2).var(axis=1, ddof=1)


def _rhat(chains: Array) -> Array:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _ess(chains: Array) -> Array:
    size, (within, whole) = chains[0].size, _variances(chains)
    correlations = 1 - (within[:, None] - autocovariances(chains)) / whole[:, None]
    correlations[:, 0] = 1
    return size / np.maximum(integrated_time(correlations), 1 / np.log10(size))
