"""Score each stretch of time given all before it, which suits every temporal model.

The score is Σₖ log p(yₖ | y₁, …, yₖ₋₁). This is leave-future-out cross-validation, run backward by
importance sampling with occasional refits (Bürkner, Gabry and Vehtari, 2020).
"""

import numpy as np
import xarray as xr

from pymc_intensity._compat import ELPDData, Result
from pymc_intensity._types import Array, Time
from pymc_intensity.events import checks
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting import refit
from pymc_intensity.workflow.fitting.sets import SET
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.scores import (
    REFITS,
    Scored,
    as_elpd,
    bridged,
    cell_terms,
    log_mean,
    warn_if_unreliable,
)

# The default number of stretches. Each may cost a refit.
STRETCHES = 10
# Importance weights are trusted while they leave this share of the draws effective. A judgement.
ENOUGH = 0.25


def _stretches(fit: Fit, start: Time | None, number: int) -> Array:
    """Return each cell's stretch, and −1 for the cells before the first."""
    events = fit.events
    if events.ndim > 1 or events.axis.folded:
        raise ValueError("A forward score needs a fit in time, to events that are not folded.")
    cells, number = events.record.cells, checks.positive_integer("stretches", number)
    first = len(cells) // 2
    if start is not None:
        offset = events.axis.offsets("start", start)[0, 0] - events.record.tolerance[0]
        first = int(cells.lower[:, 0].searchsorted(offset))
    if not 0 < first < len(cells):
        raise ValueError("start must leave some of the observed time before it, and some after.")
    later = len(cells) - first
    return np.append(np.full(first, -1), np.arange(later) * min(number, later) // later)


def _effective_share(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def forward(
    fit: Fit, refits: float, label: str, start: Time | None = None, stretches: int = STRETCHES
) -> Scored:
    """Score the stretches from the last back, taking each out of the fit by importance weights.

    Where the weights fail, the model is fitted again without it, and a bridge joins the two fits.
    """
    fit.refuse_subjects("forward_score")
    if not (checks.is_number(refits) and refits >= 0):
        raise ValueError("refits must be a number of at least 0.")
    stretch_of_cell, whole = _stretches(fit, start, stretches), cell_terms(fit)
    if SET in whole.coords:
        first = whole[SET].values[0]
        checks.warn(
            f"The forward score of {label} is that of its first set of events, {str(first)!r}, "
            "given all of the others. select gives a result for each set."
        )
        whole = whole.isel(cell=whole[SET].values == first)
    if whole.sizes["cell"] != len(stretch_of_cell):
        raise ValueError("A forward score needs the log-likelihood of all cells.")
    summing = (stretch_of_cell[:, None] == np.arange(stretch_of_cell[-1] + 1)).astype(float)
    by_stretch = xr.DataArray(whole.values @ summing, dims=("chain", "draw", "stretch"))
    by_stretch = by_stretch.assign_coords(
        stretch=fit.events.axis.stamps(fit.events.record.cells.lower[summing.argmax(axis=0), 0])
    )
    terms, stop, done = (
        by_stretch.values.reshape(-1, stretch_of_cell[-1] + 1),
        stretch_of_cell[-1] + 1,
        0,
    )
    pointwise, pareto_k, obstacle = np.zeros(stop), np.zeros(stop), refit.obstacle(fit)
    hindrance = f"it cannot be refitted, since {obstacle}" if obstacle else "raise refits="
    for k in with_progress(range(stop - 1, -1, -1), f"Scoring {label} forward"):
        since = terms[:, k:stop].sum(axis=1)
        together = -float(log_mean(-since))
        if not _effective_share(-since) > ENOUGH:
            pareto_k[k] = np.inf
            if done < refits and not obstacle:
                rest = refit.without(fit, stretch_of_cell >= k, k, refit.FOR_STRETCHES, summing)
                done += 1
                together, sound = bridged(since, rest.terms[:, k:stop].sum(axis=1))
                pareto_k[k] = np.nan if sound and rest.converged else np.inf
                hindrance = "what happened was far from all that its refits expected"
                hindrance = hindrance if rest.converged else "its refits did not converge"
                pointwise[k], terms, stop = together - pointwise[k + 1 : stop].sum(), rest.terms, k
                continue
        pointwise[k] = together - pointwise[k + 1 : stop].sum()
    return Scored(as_elpd(by_stretch, pointwise, pareto_k), done, hindrance, "stretches")


def forward_score(
    idata: Result, *, start: Time | None = None, stretches: int = STRETCHES, refits: int = REFITS
) -> ELPDData:
    """Return the log predictive density of the later events, each given only those before it.

    Parameters
    ----------
    idata : result of `sample`
        Of any model in time.
    start : number or datetime
        Where scoring begins, at the next edge of a cell. By default half way through.
    stretches : int
        Into how many equal parts the scored time is cut. Each has a pointwise value.
    refits : int
        The most fits to earlier events alone. A stretch needs one if it changes the fit much.

    Returns
    -------
    ArviZ's `ELPDData`. A stretch's Pareto k is 0 if importance weights served, NaN if a refit did,
    and infinite if neither can be trusted, which a `LooWarning` says.
    """
    fit = Fit.of(idata)
    scored = forward(fit, refits, fit.name, start, stretches)
    warn_if_unreliable({fit.name: scored})
    return scored.elpd
