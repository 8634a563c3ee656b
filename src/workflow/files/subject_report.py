"""Write the part of a report that is about the recurrent events of subjects."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_intensity._compat import Result
from pymc_intensity.workflow import words
from pymc_intensity.workflow.files.pages import paragraphs, picture
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.subjects import plot_mean_count, plot_timelines, usual_grouping
from pymc_intensity.workflow.summaries.components import coefficient_table
from pymc_intensity.workflow.summaries.subjects import subject_table

# The report lists so many of the subjects, which keeps the page short.
SUBJECTS_LISTED = 10
ASSUMPTION = (
    "The fit takes the end of a subject's follow-up to say nothing about its rate, which is often "
    "untrue of a death. A rate ratio compares subjects who are alike in the other terms, and "
    "shows a cause only if the groups were randomised."
)


def rate_ratios(idata: Result) -> pd.DataFrame | None:
    """Return each term's rate ratio with its 95% interval, or None if the model has no terms."""
    fit = Fit.of(idata)
    if not fit.curve.coefficients(fit.draws(1)):
        return None
    return coefficient_table(idata)[["rate_ratio", "lower", "upper"]]


def frailty_in_words(idata: Result) -> str:
    """Say how much the subjects differ beyond their covariates."""
    fit = Fit.of(idata)
    if not (subjects := fit.subject_rates()).has_frailty:
        return (
            "The model has no frailty, so it takes subjects with the same covariates to be alike."
        )
    variances = subjects.frailty_variance(fit.draws())
    low, middle, high = (words.number(x, 2) for x in np.quantile(variances, [0.025, 0.5, 0.975]))
    interval = f", with a 95% interval from {low} to {high}" if np.ptp(variances) else ""
    return (
        f"The variance of the subjects' frailties is {middle}{interval}. At 0 they would be alike."
    )


def _table(frame: pd.DataFrame) -> str:
    return f'<div class="wide">{frame.to_html(float_format="{:.3g}".format)}</div>'


def subjects_opening(idata: Result, name: str, warnings: Iterable[str]) -> list[str]:
    """Return the report's opening: the rate ratios, the mean count, and the subjects."""
    by, ratios = usual_grouping(Fit.of(idata)), rate_ratios(idata)
    parts = [paragraphs([f"By the fit {name}:"])]
    if ratios is not None:
        parts += ["<h2>Rate ratios, with 95% intervals</h2>", _table(ratios)]
    sizes = (9.5, 4.6), (4.6, 3.9)
    return [
        *parts,
        paragraphs([frailty_in_words(idata)], "answer"),
        paragraphs([ASSUMPTION]),
        paragraphs(warnings, "fault"),
        picture(lambda ax: plot_mean_count(idata, by, ax=ax), *sizes, "The mean count"),
        "<h2>The subjects, and those with the highest rates for their covariates</h2>",
        picture(lambda ax: plot_timelines(idata, by, ax=ax), (9.5, 6), (4.6, 6), "The timelines"),
        _table(subject_table(idata).head(SUBJECTS_LISTED)),
    ]
