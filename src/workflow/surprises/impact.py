"""How many events there were beyond those expected without an intervention or a disaster."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

from pymc_intensity._types import Array, Length, Seed, Time
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events import Events, checks
from pymc_intensity.models.builder import FitWarning, description_of
from pymc_intensity.models.log_linear.model import additive
from pymc_intensity.models.log_linear.terms.noise import can_show_noise
from pymc_intensity.models.priors import usual_prior
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.baseline import FEWEST_INTERVALS
from pymc_intensity.workflow.checks.diagnostics import approximation
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.naive import totals
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.surprises.intervals import TAIL, in_time, offset_of

LEVELS = np.array([0.5, TAIL, 1 - TAIL])
FEWEST_EVENTS = 10  # of times, before the start
MOST_INTERVALS, EVENTS_AN_INTERVAL = 100, 5  # into which times are counted
SHOWN_BEFORE = 2  # lengths of the stretch
PLACEBO_SHARE, FEWEST_PLACEBOS = 0.5, 3  # of the history; so many are shortened to fit into that


class Counterfactual(NamedTuple):
    """By (draw, interval), the `counts` that the `fit` to the time before would have had."""

    fit: Fit
    cycles: list[str]
    counts: Array


@dataclass(frozen=True, eq=False)
class Forecaster:
    events: Events
    model: dict[str, Any]
    sampling: dict[str, Any]
    rng: np.random.Generator

    def __call__(self, edges: Array) -> Counterfactual:
        events, table = self.events, self.events._covariates
        before = events._until(edges[0])
        model = additive(before, priors=_steady_trend(before), **self.model)
        with quietly():
            idata = sample(model, random_seed=self.rng, progressbar=False, **self.sampling)
        if interruption(idata):
            raise KeyboardInterrupt
        fit, until = Fit.of(idata), events.axis.labels(edges[-1:])[0]
        known = table and table.until(edges[-1]), events.record.exposure
        future = Future(fit, until, self.rng, None, *known)
        means, ahead = future.expected(edges), future.fit
        counts = ahead.curve.drawn_counts(ahead.draws(), edges, means, self.rng)[0]
        return Counterfactual(fit, description_of(model).settings["cycles"], counts)


def _steady_trend(events: Events) -> dict[str, Prior]:
    """As in an interrupted time series, the trend is nearly straight unless the data object."""
    priors: dict[str, Prior] = {"trend_amplitude": usual_prior(pm.HalfStudentT, 3, 0.02)}
    return priors | {"drift_amplitude": 1.0} if can_show_noise(events.record) else {}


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
    """The events from `start` to `end`, against those that the time before leads one to expect.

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
        `ratio`. These include the chance variation of the count. `observed_counts` and
        `expected_counts` are by interval, and `earlier_counts` go before them. By placebo there are
        the median `placebo_excess`, `placebo_lower` and `placebo_upper`. The attributes `sentence`,
        `placebos` and `assumptions` say it in words, and `plot_impact` draws it.
    """
    axis = in_time(events, "impact").axis
    if placebos != 0:
        checks.positive_integer("placebos", placebos, 1000)
    first, last = _stretch(events, start, end)
    edges, before = _intervals(events, first, last)
    options = {"covariates": covariates, "cycles": cycles}
    sampling = {"method": method, "cores": cores}
    forecaster = Forecaster(events, options, sampling, np.random.default_rng(random_seed))
    fit, used_cycles, counts = forecaster(edges)
    observed, earlier = (totals(events, own[:-1], own[1:]) for own in (edges, before))
    total, expected = int(observed[0].sum()), counts.sum(axis=1)
    result = fit.dataset(
        {
            "expected": ((), expected),
            "excess": ((), total - expected),
            "ratio": ((), total / np.maximum(expected, 0.5)),
            "expected_counts": (("interval",), counts),
        },
        interval=axis.labels(edges[:-1]),
        interval_end=("interval", axis.labels(edges[1:])),
        earlier=axis.labels(before[:-1]),
    )
    result["observed"] = total
    result["observed_counts"] = "interval", np.where(observed[1] > 0, observed[0], np.nan)
    result["earlier_counts"] = "earlier", np.where(earlier[1] > 0, earlier[0], np.nan)
    spans = _placebo_spans(events, first, last, placebos)
    excesses = _placebo_excesses(forecaster, spans, progressbar)
    result.coords["placebo"] = axis.labels(spans[:, 0])
    result.coords["placebo_end"] = "placebo", axis.labels(spans[:, 1])
    for name, values in zip(("excess", "lower", "upper"), excesses.T, strict=True):
        result[f"placebo_{name}"] = "placebo", values
    return result.assign_attrs(
        sentence=_sentence(words.stretch(axis, first, last), total, expected),
        placebos=_of_placebos(events, spans, excesses),
        assumptions=_assumptions(fit, used_cycles),
    )


def _stretch(events: Events, start: Time, end: Time | None) -> tuple[float, float]:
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
    """The edges within the stretch, and those of some time before it."""
    axis, record = events.axis, events.record
    opening = max(first - SHOWN_BEFORE * (last - first), 0.0)
    if record.is_counts:
        edges = record.cells.edges[0]
        opening = min(opening, edges[max(int(edges.searchsorted(first)) - 2 * FEWEST_INTERVALS, 0)])
        return edges[(edges >= first) & (edges <= last)], edges[
            (edges >= opening) & (edges <= first)
        ]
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
    """By placebo, its start and end. Each ends where the next begins, and the last at `first`."""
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


def _placebo_excesses(forecaster: Forecaster, spans: Array, show: bool) -> Array:
    """By placebo, the median excess and the ends of its interval."""
    events, found = forecaster.events, np.empty((len(spans), len(LEVELS)))
    for k in with_progress(range(len(spans)), "Running placebos", show):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", checks.IntensityWarning)  # the real fit gave them
            expected = forecaster(_intervals(events, *spans[k])[0]).counts.sum(axis=1)
        observed = totals(events, spans[k, :1], spans[k, 1:])[0]
        found[k] = np.quantile(observed - expected, LEVELS)
    return found


def _sentence(when: str, observed: int, expected: Array) -> str:
    middle, low, high = np.quantile(expected, LEVELS, method="nearest").tolist()
    usual, least, most = (observed / max(count, 0.5) for count in (middle, high, low))
    ratio = words.interval(usual, least, most, " times")
    noun = "was 1 event" if observed == 1 else f"were {observed:,} events"
    opening = f"{when[0].upper()}{when[1:]} there {noun}, where"
    opening += f" {words.interval(middle, low, high)} were expected."
    if observed < low:
        shortfall = words.interval(middle - observed, low - observed, high - observed)
        return f"{opening} That is {shortfall} fewer, or {ratio} as many."
    excess = words.interval(observed - middle, observed - high, observed - low)
    if observed > high:
        return f"{opening} That is an excess of {excess}, or {ratio} as many."
    return f"{opening} There is no clear difference: the excess is {excess}, or {ratio} as many."


def _of_placebos(events: Events, spans: Array, excesses: Array) -> str:
    if not len(spans):
        return "No placebo was run."
    wrong = int(np.sum((excesses[:, 1] > 0) | (excesses[:, 2] < 0)))
    length = words.duration(events.axis, float(np.median(np.diff(spans))))
    text = (
        f"Placebos of {length} at earlier dates find a clear difference in {wrong} of {len(spans)}"
    )
    if stats.binom.sf(wrong - 1, len(spans), 2 * TAIL) > 0.05:
        return f"{text}, which chance can explain."
    text += ", which is more than chance explains: the interval is probably too narrow."
    checks.warn(text, FitWarning)
    return text


def _assumptions(fit: Fit, cycles: list[str]) -> str:
    axis, table = fit.events.axis, fit.events._covariates
    named = [f"the {words.ADJECTIVES[own]} cycle" for own in cycles if own in words.ADJECTIVES]
    parts = ["the trend", *named, *(["the other cycles"] if len(named) < len(cycles) else [])]
    text = (
        f"This assumes that {words.listing(parts)} seen "
        f"{words.stretch(axis, 0.0, fit.events.record.length)} would have gone on, and that "
        "nothing else changed at the same time."
    )
    controls = [name for name in (table.names if table else ()) if fit.uses(name)]
    if controls := controls + (["the exposure"] if axis.exposed else []):
        text += f" It takes {words.listing(controls)} as unaffected."
    return text + (" The fit is a quick, approximate one." if approximation(fit.result) else "")
