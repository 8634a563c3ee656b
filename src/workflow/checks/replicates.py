"""Test whether the replicates' totals vary more than one rate for all of them allows."""

import numpy as np

from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.workflow.checks.residuals import pearson_test
from pymc_intensity.workflow.fit import Fit

# Enough for the shape of the curve, which is all that matters here.
DRAWS = 100


def replicates_dispersion(fit: Fit) -> tuple[float, float] | None:
    """Return the totals' variance over Poisson's, and its p-value.

    Each replicate's total is set against the curve's integral over its own window. It is None
    unless each event's replicate is known. Events that trigger others make the totals vary by
    themselves, so such a fit is not tested either.
    """
    record, replicates = fit.events.record, fit.events._replicates
    if replicates is None or fit.curve.looks_back or not record.n_events:
        return None
    starts, ends = replicates.windows.T
    cuts = merge_edges(record.exposure.edges, np.unique(replicates.windows), tolerance=0.0)
    middles = midpoints(cuts)
    exposure_of_one = record.exposure.at(middles) / replicates.watched(middles)
    masses = fit.integrals((cuts,), most=DRAWS, progress=None).mean(axis=0) * exposure_of_one
    cumulative = np.append(0, np.cumsum(masses))
    expected = np.interp(ends, cuts, cumulative) - np.interp(starts, cuts, cumulative)
    observed = np.bincount(replicates.owners, minlength=len(expected))
    observed, expected = observed[expected > 0], expected[expected > 0]
    if len(expected) < 2:
        return None
    expected *= observed.sum() / expected.sum()
    ratio, p_value = pearson_test(observed, expected, expected)
    # Fitting the level has used up one degree of freedom.
    return ratio * len(expected) / (len(expected) - 1), p_value
