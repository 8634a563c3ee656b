"""Estimate LOO from a fit's own draws, by Pareto-smoothed importance sampling.

The weight of draw s for cell i is 1 / p(yᵢ | θₛ), with its tail smoothed (Vehtari, Gelman and
Gabry, 2017). Pareto k, the shape of that tail, says whether the estimate can be trusted.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_intensity import _compat
from pymc_intensity._compat import ELPDData
from pymc_intensity._types import Array
from pymc_intensity.workflow.checks.diagnostics import diagnostics
from pymc_intensity.workflow.fit import Fit

# In mean weights. Where the heaviest draw has less, a refit changes next to nothing.
HARMLESS_WEIGHT = 30
# About the standard error of Pareto k: a cell this near the limit may be beyond it.
PARETO_K_ERROR = 0.15


@dataclass(frozen=True, eq=False)
class Scored:
    """ArviZ's `elpd`, how many of its `parts` were `refitted`, and the `hindrance` to more."""

    elpd: ELPDData
    refitted: int = 0
    hindrance: str = ""
    parts: str = "cells"

    @property
    def pointwise(self) -> Array:
        return _compat.elpd_parts(self.elpd)[0].values

    @property
    def unreliable(self) -> int:
        return int((self.elpd.pareto_k > self.elpd.good_k).sum())


def log_mean(terms: Array) -> Array:
    """Return log mean exp over the draws. SciPy's `logsumexp` takes far more time and memory."""
    top = np.nan_to_num(terms.max(axis=0), posinf=0.0, neginf=0.0)
    shifted = terms - top
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(shifted, out=shifted).mean(axis=0)) + top


def smoothed_scores(terms: Array, efficiency: float) -> tuple[Array, Array]:
    """Return each cell's LOO score and Pareto k. Cells with even weights need no smoothing."""
    pointwise, pareto_k = -log_mean(-terms), np.zeros(terms.shape[1])
    rough = ~(pointwise - terms.min(axis=0) < np.log(min(HARMLESS_WEIGHT, len(terms) / 50)))
    if rough.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # said once, by us
            weights, pareto_k[rough] = _compat.smooth_weights(-terms[:, rough].T, efficiency)
        pointwise[rough] = logsumexp(weights + terms[:, rough].T, axis=1)
    return pointwise, np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf)


def refuse_looking_back(fit: Fit) -> None:
    """Refuse LOO for a fit in which earlier events raise the rate."""
    if fit.curve.looks_back:
        raise ValueError(
            f"In this {fit.name} fit a cell's events raise the rate in later cells, so no cell can "
            "be left out alone. Use forward_score, as compare does unless it is given folds."
        )


def efficiency_of(fit: Fit) -> float:
    """Return the effective draws as a share of all."""
    sizes = fit.samples.sizes
    share = diagnostics(fit.result)["ess_bulk"].mean() / (sizes["chain"] * sizes["draw"])
    return float(np.nan_to_num(share, nan=1.0))


def doubtful_k(draws: int) -> float:
    """Return the Pareto k above which a cell may be beyond the limit."""
    return _compat.good_pareto_k(draws) - PARETO_K_ERROR


def importance_sampled(
    fit: Fit, terms: Array, cells: Array, efficiency: float
) -> tuple[Array, Array]:
    """Return the scores and Pareto k of these `cells`, from their `terms` by (draw, cell).

    Where that is doubtful, whatever the cell alone decides is integrated out first.
    """
    pointwise, pareto_k = smoothed_scores(terms, efficiency)
    if (bad := np.flatnonzero(pareto_k > doubtful_k(len(terms)))).size and not fit.modified:
        marginal = fit.curve.marginal_terms(fit.draws(), fit.events.record, cells[bad])
        if marginal is not None:
            pointwise[bad], pareto_k[bad] = smoothed_scores(marginal, efficiency)
    return pointwise, pareto_k
