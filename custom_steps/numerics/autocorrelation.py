"""How many draws of a chain are worth one independent draw. Draws lie along the last axis."""

import numpy as np
from scipy import fft

from pymc_intensity._types import Array


def autocovariances(chains: Array) -> Array:
    """Return autocovariances by (quantity, lag), averaged over chains, of values by (quantity,
    chain, draw).
    """
    n = chains.shape[-1]
    length = fft.next_fast_len(2 * n)
    power = np.abs(fft.rfft(chains - chains.mean(axis=2, keepdims=True), length)) ** 2
    return fft.irfft(power.mean(axis=1), length)[:, :n] / n


def integrated_time(correlations: Array) -> Array:
    """Return 1 + 2 Σ ρₖ, over Geyer's initial monotone sequence of the sums ρ₂ₖ + ρ₂ₖ₊₁."""
    pairs = correlations[:, :-1:2] + correlations[:, 1::2]
    return 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
