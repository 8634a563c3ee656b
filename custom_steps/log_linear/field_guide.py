"""The Gaussian approximation by which the field's sampler whitens its coefficients."""

import numpy as np
from scipy import linalg, sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear import field as fields
from pymc_intensity.custom_steps.log_linear.field import Landscape, Whitening

# A mode is held if, where the events are, the data know this much of it beside its prior's 1.
HELD_FROM, MOST_HELD = 1.0, 600


def fit_whitening(land: Landscape, hyper: Array, values: Array, means: Array) -> Whitening:
    """Around coefficients with these `values`, where the sites have these `means`."""
    survey, lattice, own, shared = (
        land.survey,
        land.lattice,
        land.coefficients,
        len(land.survey.prior.spreads),
    )
    size, design = len(survey.prior.log_ranks), survey.design
    fields.prepare(land, hyper)
    weights = np.bincount(survey.pixels, means, lattice.field.size)
    busy, precisions = weights @ weights / weights.sum(), own.precisions[size:]
    modes = np.argsort(precisions, kind="stable")[
        : np.clip(np.sum(precisions < busy / HELD_FROM), 1, MOST_HELD)
    ]
    held, starts = (
        np.append(np.arange(shared), size + modes),
        np.arange(len(means) + 1) * len(design.index),
    )
    lookup = sparse.csr_array(
        (design.loading.T.ravel(), design.index.T.ravel(), starts), (len(means), len(design.table))
    )

    curvature, tied = np.full(len(values), weights.mean()), np.empty((len(held), len(held)))
    tied[shared:, shared:] = _among_modes(lattice.along, lattice.across, weights, modes)
    row = np.empty(len(values))
    for k in range(size):
        fields.pull_back(land, means * (lookup @ design.table[:, k]), row)
        curvature[k] = row[k]
        if k < shared:
            tied[k] = tied[:, k] = row[held]
    fields.pull_back(land, survey.counts - means, row)
    pull, prior = row + curvature * values, np.append(np.zeros(shared), precisions[modes])
    pull[held] = row[held] + tied @ values[held]
    whole = tied + np.diag(own.precisions[held])
    mixing = linalg.eigh(np.diag(prior), whole)[1]  # which makes both diagonal
    curvature[held] = np.maximum(1 - own.precisions[held] @ mixing**2, 0)
    pull[held] = pull[held] @ mixing
    return Whitening(
        held, mixing, mixing.T @ whole, mixing**2, curvature, pull, *np.zeros((2, len(held)))
    )


def _among_modes(along: Array, across: Array, weights: Array, modes: Array) -> Array:
    """Φᵀ W Φ for the modes' waves Φ.

    A product of two cosines is a sum of two, so all follows from one cosine transform of W.
    """
    (i, j), sizes = np.divmod(modes, len(across)), (len(along), len(across))
    first, second = (
        np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(2 * k.max() + 1)) / n)
        for n, k in zip(sizes, (i, j), strict=True)
    )
    table = first.T @ weights.reshape(sizes) @ second
    rows, columns = ((k[:, None] + k, np.abs(k[:, None] - k)) for k in (i, j))
    norms = np.sqrt((1 + (i > 0)) * (1 + (j > 0)) / (4 * len(weights)))
    return sum(table[a, b] for a in rows for b in columns) * np.outer(norms, norms)


def unwhitened(size: int) -> Whitening:
    """One that changes nothing, from which the first is fitted."""
    none, square = np.zeros(0), np.zeros((0, 0))
    return Whitening(
        none.astype(int), square, square, square, np.zeros(size), np.zeros(size), none, none
    )
