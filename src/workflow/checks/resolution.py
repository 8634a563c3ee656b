"""Test whether a fitted curve follows its own data, or is too coarse for a peak, a dip or a step.

This is a scan statistic (Naus, 1965). Stretches of 1, 2, 4, … cells are moved along the window, and
each one's count is set against the count that the fit expects there.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import xlogy

from pymc_intensity.models.overdispersion import rough_dispersion
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit

# The chance that any stretch stands out under a curve that is right, by Bonferroni's bound.
FALSE_ALARM_RATE = 0.001
# With many events any curve is off by a few percent. This factor, a judgement, shows in a plot.
LEAST_RATIO = 1.3
# Enough for the posterior mean to be far more precise than a count.
DRAWS = 100


class Miss(NamedTuple):
    """A stretch, in offsets, whose count is far from the one that the fit expects."""

    start: float
    end: float
    observed: int
    expected: float


def worst_miss(fit: Fit) -> Miss | None:
    """Return the stretch of time that the curve follows least, if it clearly fails to follow
    any.
    """
    record = fit.events.record
    if record.ndim > 1 or fit.is_panel or fit.curve.looks_back:
        return None
    cells, draws = record.cells, fit.draws(DRAWS)
    means = fit.curve.cell_means(record)(draws).mean(axis=0)
    # Noise from one cell to the next is no detail of the curve. `check` reports it.
    dispersion = rough_dispersion(record)
    if (overdispersion := fit.curve.overdispersion(draws)) is not None:
        dispersion = max(dispersion, 1 + float(np.median(overdispersion)))
    widths = 2 ** np.arange(int(np.log2(len(cells))))
    if not len(widths):
        return None
    starts = np.concatenate([np.arange(len(cells) - width + 1) for width in widths])
    ends = starts + np.repeat(widths, len(cells) - widths + 1)
    counted, integrated = (np.append(0, np.cumsum(x)) for x in (cells.counts, means))
    observed = counted[ends] - counted[starts]
    expected = np.maximum(integrated[ends] - integrated[starts], 1e-9)
    deviances = 2 * (xlogy(observed, observed / expected) - observed + expected) / dispersion
    deviances *= np.maximum(observed, expected) >= LEAST_RATIO * np.minimum(observed, expected)
    worst = int(np.argmax(deviances))
    if not deviances[worst] > stats.chi2.isf(FALSE_ALARM_RATE / len(starts), 1):
        return None
    start, end = cells.lower[starts[worst], 0], cells.upper[ends[worst] - 1, 0]
    return Miss(float(start), float(end), int(observed[worst]), float(expected[worst]))


def too_coarse(fit: Fit) -> str | None:
    """Return the warning for a fit that cannot follow its data, or None."""
    if (miss := worst_miss(fit)) is None:
        return None
    resolution = fit.curve.resolution_in_words(fit.draws(DRAWS))
    return (
        f"With its {resolution}, {fit.name} cannot follow these data: "
        f"{words.stretch(fit.events.axis, miss.start, miss.end)} it expects "
        f"{words.number(miss.expected)} events, and there are {miss.observed:,}. Its curve and its "
        "band mislead there. fit_all shows which models can follow them."
    )
