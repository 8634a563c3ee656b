"""Self-exciting events, drawn generation by generation, and their likelihood by its definition.

Neither uses the library's sums of exponentials, so both are a second opinion on them.
"""

import numpy as np

import pymc_intensity as pmi


def _generations(rng, times, end, children_of):
    found = []
    while len(times):
        marks, counts, delays = children_of(times)
        found.append([times, marks])
        times = np.repeat(times, counts) + delays
        times = times[times < end]
    table = np.hstack(found) if found else np.zeros((2, 0))
    return table[:, np.argsort(table[0])]


def _immigrants(background, end, rng):
    """From a constant, a function of time, or the times themselves."""
    if np.ndim(background):
        return background
    if callable(background):
        return pmi.simulate(background, (0, end), random_seed=rng).times
    return rng.uniform(0, end, rng.poisson(background * end))


def hawkes(background, branching, decay, end, seed):
    """Times, with the exponential kernel."""
    rng = np.random.default_rng(seed)

    def children_of(times):
        counts = rng.poisson(branching, len(times))
        return 0 * times, counts, rng.exponential(1 / decay, counts.sum())

    return _generations(rng, _immigrants(background, end, rng), end, children_of)[0]


def omori_area(lags, offset, power):
    return (offset ** (1 - power) - (lags + offset) ** (1 - power)) / (power - 1)


def etas(background, productivity, offset, weight, power, end, seed):
    """Times, and magnitudes from 3 on with a b-value of 1."""
    rng = np.random.default_rng(seed)

    def children_of(times):
        excess, areas = (
            rng.exponential(1 / np.log(10), len(times)),
            omori_area(end - times, offset, power),
        )
        counts = rng.poisson(productivity * np.exp(weight * excess) * areas)
        used = np.repeat(areas, counts) * rng.random(counts.sum())
        delays = (offset ** (1 - power) - (power - 1) * used) ** (1 / (1 - power)) - offset
        return 3 + excess, counts, delays

    return _generations(rng, _immigrants(background, end, rng), end, children_of)


def log_likelihood(times, weights, window, background, kernel, area):
    """Events before the `window` only trigger. `area` is the integral of the `kernel`."""
    lags = times[times >= window[0], None] - times
    rates = background + np.where(lags > 0, kernel(np.abs(lags)), 0) @ weights
    children = area(window[1] - times) - area(np.maximum(window[0] - times, 0))
    return np.log(rates).sum() - background * (window[1] - window[0]) - children @ weights
