"""Estimate how many events there were beyond those expected without an intervention.

This is an interrupted time series with a Bayesian counterfactual, as in Brodersen et al. (2015):
the additive model is fitted to the time before, and its forecast is subtracted from the counts.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_intensity._types import Array, Length, Seed, Time
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events import Events, checks
from pymc_intensity.models import additive
from pymc_intensity.models.baselines.counts import FEWEST_INTERVALS
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.priors import usual_prior
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.refit import fitted_quietly
from pymc_intensity.workflow.progress import hidden, with_progress
from pymc_intensity.workflow.scoring.naive import totals
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.surprises.impact_sentences import (
    describe_assumptions,
    describe_excess,
    describe_gaps,
    describe_placebos,
    ratios,
)
from pymc_intensity.workflow.surprises.intervals import LEVELS, checked_time_series, offset_of

# The fewest event times before the start from which a rate is learned. A judgement.
FEWEST_EVENTS = 10
# Times are counted in intervals that hold about this many events, and in at most so many intervals.
EVENTS_AN_INTERVAL = 5
MOST_INTERVALS = 100
# The result holds the counts of so many lengths of the stretch before it, for the plot.
SHOWN_BEFORE = 2
# Placebos lie in this last share of the history, so that each has the rest to learn from.
PLACEBO_SHARE = 0.5
# Placebos are shortened, if need be, so that at least this many fit.
FEWEST_PLACEBOS = 3


class Counterfactual(NamedTuple):
    """The `counts`, by (draw, interval), that are forecast by the `fit` to the time before."""

    fit: Fit
    cycles: list[str]
    counts: Array


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Fits the time before a stretch with the `model`'s options, and forecasts that stretch."""

    events: Events
    model: dict[str, Any]
    sampling: dict[str, Any]
    rng: np.random.Generator

    def __call__(self, edges: Array) -> Counterfactual:
        before = self.events._until(edges[0])
        model = additive(before, noise=True, priors=_steady_trend(before), **self.model)
        fit = fitted_quietly(model, self.rng, self.sampling)
        future = Future.as_it_came(fit, self.events, edges[-1], self.rng)
        means, ahead = future.expected(edges), future.fit
        counts = ahead.curve.drawn_counts(ahead.draws(), edges, means, self.rng)[0]
        return Counterfactual(fit, description_of(model).settings["cycles"], counts)


def _steady_trend(events: Events) -> dict[str, Prior]:
    """Return priors under which the trend is nearly straight, unless the data object."""
    return {"trend_amplitude": usual_prior(pm.HalfCauchy, 0.005), "drift_amplitude": 1.0}


def impact(
    events: Events,
    start: Time,
    end: Time | None = None,
    *,
    covariates: str | Sequence[str] | None = None,
    cycles: Length | Sequence[Length] | None = None,
    placebos: int = 8,
    method: str = "laplace",
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> xr.Dataset:
    """Compare the events from `start` to `end` with those that the time before leads one to expect.

    `models.additive` is fitted to the time before `start`, and forecasts the stretch under the
    exposure and the covariates that it really had. The same is done at earlier dates, as placebos.

    Parameters
    ----------
    events : Events
        Times or counts. Their covariates serve as controls, so none should be affected itself.
    start, end : number or datetime
        The stretch stops before `end`, which by default is the window's. An interval of the counts
        that either of them cuts is taken whole.
    covariates, cycles
        As for `models.additive`.
    placebos : int
        The most that are run. They lie in the later half of the time before `start`.
    method : "laplace" or "exact"
    random_seed : int or numpy.random.Generator
    progressbar : bool
    cores : int

    Returns
    -------
    xarray.Dataset
        The `observed` count, and by chain and draw the `expected` one, the `excess` and the
        `ratio`. These include the chance variation of the count, so the ratio is infinite in a
        draw that has no event, or NaN if there was none either. `observed_counts` and
        `expected_counts` are by interval, and `earlier_counts` go before them. By placebo there are
        the median `placebo_excess`, `placebo_lower` and `placebo_upper`. The attributes `sentence`,
        `placebos` and `assumptions` say it in words, and `plot_impact` draws it.
    """
    axis = checked_time_series(events, "impact").axis
    if placebos != 0:
        checks.positive_integer("placebos", placebos, 1000)
    first, last = _stretch(events, start, end)
    edges, before = _intervals(events, first, last)
    options = {"covariates": covariates, "cycles": cycles}
    sampling = {"method": method, "cores": cores}
    forecaster = Forecaster(events, options, sampling, np.random.default_rng(random_seed))
    spans = _placebo_spans(events, first, last, placebos)
    with hidden(not progressbar):
        fit, used_cycles, counts = forecaster(edges)
        excesses = _placebo_excesses(forecaster, spans)
    observed, earlier = (totals(events, cuts[:-1], cuts[1:]) for cuts in (edges, before))
    total, expected = int(observed[0].sum()), counts.sum(axis=1)
    result = fit.dataset(
        {
            "expected": ((), expected),
            "excess": ((), total - expected),
            "ratio": ((), ratios(total, expected)),
            "expected_counts": (("interval",), counts),
        },
        interval=axis.labels(edges[:-1]),
        interval_end=("interval", axis.labels(edges[1:])),
        earlier=axis.labels(before[:-1]),
    )
    result["observed"] = total
    result["observed_counts"] = "interval", np.where(observed[1] > 0, observed[0], np.nan)
    result["earlier_counts"] = "earlier", np.where(earlier[1] > 0, earlier[0], np.nan)
    result.coords["placebo"] = axis.labels(spans[:, 0])
    result.coords["placebo_end"] = "placebo", axis.labels(spans[:, 1])
    for name, values in zip(("excess", "lower", "upper"), excesses.T, strict=True):
        result[f"placebo_{name}"] = "placebo", values
    sentence = describe_excess(words.stretch(axis, first, last), total, expected)
    return result.assign_attrs(
        sentence=" ".join([sentence, *describe_gaps(events, first, last)]),
        placebos=describe_placebos(events, spans, excesses),
        assumptions=describe_assumptions(fit, used_cycles),
    )


def _stretch(events: Events, start: Time, end: Time | None) -> tuple[float, float]:
    """Return the stretch as offsets, widened to whole intervals, after checking that it will do."""
    record, slack = events.record, 4 * float(events.record.tolerance[0])
    first = offset_of(events, "start", start)
    last = record.length if end is None else offset_of(events, "end", end)
    if not first < last - slack:
        ending = "the window's end" if end is None else f"end, {end}"
        raise ValueError(f"start, {start}, must come before {ending}.")
    if (breaks := record.breaks) is not None:
        if not record.is_counts:
            first, last = record.interval_starts(np.array([first, last]))
            last = record.length if end is None else last
        first = breaks[breaks.searchsorted(first + slack, "right") - 1]
        last = breaks[min(int(breaks.searchsorted(last - slack)), len(breaks) - 1)]
    if fault := _lack_of_history(events, first):
        raise ValueError(f"impact learns what to expect from the time before start. {fault}")
    if not record.exposure_between(np.array([first, last])).any():
        raise ValueError("Nothing was observed from start to end: that stretch is a gap.")
    return float(first), float(last)


def _lack_of_history(events: Events, start: float) -> str | None:
    """Return a sentence if too little was observed before `start`, and otherwise None."""
    record = events.record
    if record.is_counts:
        number, least = int(np.sum(record.cells.lower[:, 0] < start)), FEWEST_INTERVALS
    else:
        number, least = int(record.tallies[1][record.tallies[0][:, 0] < start].sum()), FEWEST_EVENTS
    if number >= least:
        return None
    noun = "observed intervals" if record.is_counts else "events"
    return f"That needs at least {least} {noun}, and there are {number}."


def _intervals(events: Events, first: float, last: float) -> tuple[Array, Array]:
    """Return the edges within the stretch, and those of some time before it."""
    axis, record = events.axis, events.record
    opening = max(first - SHOWN_BEFORE * (last - first), 0.0)
    if record.is_counts:
        edges = record.cells.edges[0]
        opening = min(opening, edges[max(int(edges.searchsorted(first)) - 2 * FEWEST_INTERVALS, 0)])
        is_within = (edges >= first) & (edges <= last)
        is_before = (edges >= opening) & (edges <= first)
        return edges[is_within], edges[is_before]
    usual = record.n_events * (last - first) / record.length
    number = int(np.clip(usual / EVENTS_AN_INTERVAL, 4, MOST_INTERVALS))
    width = (last - first) / number
    if record.step:  # so that each interval holds as many of the rounding's
        width = np.ceil(width / record.step) * record.step
    elif axis.dated and width > (day := axis.span("day", "day")):
        width = np.ceil(width / day) * day
    after = np.append(np.arange(first, last - width / 100, width), last)
    return record.snap(after), record.snap(np.arange(first, opening - width / 100, -width).clip(0))


def _placebo_spans(events: Events, first: float, last: float, most: int) -> Array:
    """Return each placebo's start and end. They follow one another, and the last ends at
    `first`.
    """
    record, room = events.record, PLACEBO_SHARE * first
    length = min(last - first, room / FEWEST_PLACEBOS)
    cuts = record.snap(first - length * np.arange(min(most, int(room / length + 1e-9)) + 1))
    spans = [
        (start, end)
        for start, end in pairwise(cuts)
        if not _lack_of_history(events, start)
        and record.exposure_between(np.array([start, end]))[0]
    ]
    return np.reshape(spans, (-1, 2))


def _placebo_excesses(forecaster: Forecaster, spans: Array) -> Array:
    """Return each placebo's median excess, and the ends of its interval."""
    events, excesses = forecaster.events, np.empty((len(spans), len(LEVELS)))
    for k in with_progress(range(len(spans)), "Running placebos"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", checks.IntensityWarning)  # the real fit gave them
            expected = forecaster(_intervals(events, *spans[k])[0]).counts.sum(axis=1)
        observed = totals(events, spans[k, :1], spans[k, 1:])[0]
        excesses[k] = np.quantile(observed - expected, LEVELS)
    return excesses
