"""Known intensities: those of the five papers, and others.

Each is (rate, window's length, replicates).
"""

import numpy as np
from scipy import special, stats

import scenarios


def oscillating(t):
    return 2 * np.exp(-t / 5) * (5 + 4 * np.cos(t))


def bart_simpson(t):
    return stats.norm.pdf(t, 3) / 2 + sum(stats.norm.pdf(t, j / 2 + 2, 0.1) for j in range(5)) / 10


def arctangent(t):
    return 2 * np.arctan(5 * t) + 2 * np.cos(t) + 1


def decreasing(t):
    return 0.5 / 8e-5 * (t / 8e-5) ** -0.5


def increasing(t):
    return 6 / 7 * (t / 7) ** 5


def bimodal(t):
    return 50 * stats.weibull_min.pdf(t, 3.5, scale=5) + 60 * stats.weibull_min.pdf(
        t, 6.5, scale=15
    )


def logit_normal(x, y):
    z, covariance = special.logit(np.stack([x, y], axis=-1)), [[0.3, 0.1], [0.1, 0.3]]
    parts = (
        n * stats.multivariate_normal.pdf(z, mu, covariance)
        for n, mu in [(150, (-1, 1)), (350, (1, -1))]
    )
    return sum(parts) / (x * (1 - x) * y * (1 - y))


def decay_and_bump(t):
    return 2 * np.exp(-t / 15) + np.exp(-(((t - 25) / 10) ** 2))


def rush_hours(t):
    peaks = np.exp(-((t - 8.3) ** 2) / 0.5) + 0.8 * np.exp(-((t - 17.5) ** 2) / 2)
    return 0.15 + peaks + 0.3 * np.exp(-((t - 13) ** 2) / 18)


PAPERS = {
    "Gugushvili, oscillating": (oscillating, 10, 5),
    "Gugushvili, Bart Simpson": (bart_simpson, 6, 500),
    "Jensen, arctangent": (arctangent, 4, 20),
    "Kim, decreasing": (decreasing, 20, 1),
    "Kim, increasing": (increasing, 20, 1),
    "Kim, bimodal": (bimodal, 20, 1),
    "Kom Samo, decay and bump": (decay_and_bump, 50, 1),
    "Gonçalves, A1": (scenarios.rate("A1"), 50, 1),
}
UNTUNED = {
    "constant": (lambda t: 20 + 0 * t, 10, 1),
    "three steps": (lambda t: np.select([t < 2.7, t < 6.1], [20.0, 70.0], 35.0), 10, 1),
    "rush hours": (rush_hours, 24, 100),
    "chirp": (lambda t: 50 + 35 * np.sin(t**2 / 6), 10, 1),
}


def _bell(t, centre, width):
    return np.exp(-(((t - centre) / width) ** 2) / 2)


def _thousand(shape):
    """Scaled to 1,000 events on a window of length 1."""
    total = shape(np.linspace(0, 1, 10_001)).mean()
    return lambda t: 1000 * shape(t) / total, 1, 1


SMOOTH = {
    "straight line": _thousand(lambda t: 2.2 - 1.4 * t),
    "saturating growth": _thousand(lambda t: 0.15 + t / (0.15 + t)),
    "bathtub": _thousand(lambda t: 1 + 3 * np.exp(-12 * t) + 2.5 * t**5),
    "damped wave": _thousand(lambda t: 1 + 0.85 * np.exp(-2.5 * t) * np.sin(22 * t)),
    "two outbreaks": _thousand(lambda t: 0.2 + _bell(t, 0.3, 0.1) + 1.6 * _bell(t, 0.78, 0.04)),
    "dip in a rise": _thousand(lambda t: (1 + t) * (1 - 0.75 * _bell(t, 0.6, 0.05))),
    "skewed wave": _thousand(lambda t: 0.1 + stats.gamma.pdf(t, 3, 0.1, 0.09)),
    "gentle seasons": _thousand(lambda t: np.exp(0.3 * np.cos(10 * t + 1) + 0.4 * t)),
}
"""For the comparison with mgcv. No default was set on them."""
