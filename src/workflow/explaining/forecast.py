"""Make the forecast that an explanation gives unasked, and put it into words."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.time import calendar, clock
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.models.periods import LEAST_PERIODS
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.assumptions import Assumptions
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.horizon import Horizon
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture, total_assumes

# A panel needs more steps than this for a forecast. A judgement.
FEWEST_STEPS = 8
# A forecast of so many times the whole record's events has run away.
RUNAWAY = 20
# An interval is of no use if its upper end is so many times its median, and far beyond chance.
TOO_WIDE = 4
# The most assumptions that are spelled out.
MOST_CLAUSES = 3
# From this share of unobserved recent time on, a forecast is unlike the recent counts.
MUCH_UNSEEN = 0.15
# The round horizons of dated events.
HORIZONS = ("1min", "1h", "6h", "1D", "7D", "14D", "28D", "91D", "182D", "364D")


@dataclass(frozen=True, eq=False)
class DefaultForecast:
    """A forecast of about a tenth of the window, under assumptions that its `statement` names."""

    future: Future
    draws: xr.Dataset
    statement: Statement

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator, is_cut_short: bool = False) -> Self | None:
        """Make it, if the events have a future. If the record `is_cut_short`, it gives its
        dates.
        """
        events = fit.events
        if events.ndim > 1 or events.axis.folded:
            return None
        horizon = _horizon(fit)
        assumed, end = Assumptions.of(events, horizon), events.record.length + horizon
        until = events.axis.labels(np.array([end]))[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*capped")  # which the quantiles hardly feel
            future = Future(fit, until, rng, None, assumed.covariates, assumed.exposure, True)
            draws = future.predicted(rng)
        low, middle, high = np.quantile(draws["count"], [0.025, 0.5, 0.975], method="nearest")
        if middle > RUNAWAY * max(events.n_events, 10):
            raise RunawayError("Under the fitted model, the count soon grows without bound.")
        if middle <= 1 <= high:  # where the median says little
            # The mean count would be decided by a few draws in which a stopped series restarts.
            middle = float(f"{float(draws['expected_count'].median()):.2g}")
        claim = Claim(float(middle), float(low), float(high), span=(future.start, future.end))
        is_replicated = not events.axis.exposed and events.record.exposure.values.max() > 1
        noun = "events of one replicate" if is_replicated else "events"
        when = f"in the next {_in_words(fit, horizon)}"
        if is_cut_short:
            when = (
                f"if the earlier rate held {words.stretch(future.axis, future.start, future.end)}"
            )
        clauses = [text for name, text in assumed.clauses.items() if name is None or fit.uses(name)]
        last_seen = events.record.cells.upper[-1, 0]
        recent = np.array([max(last_seen - 3 * horizon, 0), last_seen])
        unseen = np.diff(events.record.exposure.gaps.clip(*recent)).sum() / np.ptp(recent)
        notes = [f"That is for all of the time, of which {unseen:.0%} lately went unobserved."]
        statement = _statement(
            events, claim, when, noun, clauses, notes if unseen > MUCH_UNSEEN else []
        )
        return cls(future, draws, statement)


def _statement(
    events: Events,
    claim: Claim,
    when: str,
    noun: str,
    clauses: list[str],
    notes: Sequence[str] = (),
) -> Statement:
    """Put a forecast into words, with the `clauses` that it assumes and any further `notes`."""
    middle, low, high = map(words.number, (claim.estimate, claim.lower, claim.upper))
    sentence = f"{when[0].upper()}{when[1:]}, expect about {middle} {noun} ({low} to {high})"
    is_too_wide = claim.upper > TOO_WIDE * max(claim.estimate, 5)
    sentences = [sentence + (", a range too wide to be of use." if is_too_wide else ".")]
    if len(clauses) > MOST_CLAUSES:
        clauses = ["that the covariates stay as usual of late"]
    sentences += [f"That assumes {'; '.join(clauses)}."] if clauses else []
    sentences += notes
    axis, horizon = events.axis, np.ptp(claim.span or 0)
    if axis.dated and horizon > 0.9 * axis.span("week", "week"):
        is_short = events.record.length < LEAST_PERIODS["year"] * axis.span("year", "year")
        sentences += (
            ["The record is too short to show the seasons of the year."] if is_short else []
        )
    return Statement("forecast", " ".join(sentences), [claim])


def _horizon(fit: Fit) -> float:
    """Return a round horizon of about a tenth of the window, in whole intervals of any counts."""
    axis, record = fit.events.axis, fit.events.record
    wanted = record.length / 10
    if axis.dated and wanted * (axis.tick / clock.DAY) > 1 / 1440:
        lengths = np.array([axis.span("horizon", text) for text in HORIZONS])
        wanted = lengths[np.abs(np.log(lengths / wanted)).argmin()]
    else:
        wanted = float(f"{wanted:.1g}")
    if not record.is_counts or len(record.cells) < 2:
        return float(wanted)
    step = np.median(np.diff(record.cells.edges[0]))
    steps = max(round(wanted / step), 1)
    if axis.dated and (months := clock.months_in(calendar.usual_step(fit.events.edges))):
        end = axis.window[1] + pd.DateOffset(months=steps * months)
        return float(axis.numbers("horizon", end)[0] - record.length)
    return float(steps * step)


def describe_panel_forecast(fit: Fit, rng: np.random.Generator) -> list[Statement]:
    """State the forecast for the total of a panel's series that have not ended."""
    if len(fit.panel_rates.jumps) <= FEWEST_STEPS:
        return []
    axis, length, series = fit.events.axis, _horizon(fit), fit.panel_rates.panel._aligned
    start = fit.events.record.length
    horizon = Horizon(fit.events, axis.labels(np.array([start + length]))[0], None)
    edges, tables, exposures = np.array([horizon.start, horizon.end]), [], []
    for events in series:
        is_plain = events._covariates is None and not axis.exposed
        assumed = Assumptions(None, None, {}) if is_plain else Assumptions.of(events, length)
        tables.append(assumed.covariates)
        exposures.append(Exposure(edges, np.full(1, assumed.exposure or 1.0)))
    future = PanelFuture(fit, horizon, tables, exposures, rng)
    totals = future.total(future.counts(future.expected(edges), rng)).sum(axis=1)
    low, middle, high = np.quantile(totals, [0.025, 0.5, 0.975], method="nearest").tolist()
    is_open = ~fit.panel_rates.panel._presence.has_ended
    which = "all series" if is_open.all() else f"the {is_open.sum():,} remaining series"
    given = {"exposure": axis.exposed, "covariates": tables[0] is not None}
    clauses = [
        f"each one's {name} as usual of late" for name, is_given in given.items() if is_given
    ]
    claim = Claim(middle, low, high, span=(horizon.start, horizon.end))
    when = f"for {which} together, in the next {_in_words(fit, length)}"
    return [
        _statement(fit.events, claim, when, "events", clauses, total_assumes(fit.panel_rates.panel))
    ]


def _in_words(fit: Fit, horizon: float) -> str:
    """Write a horizon as it follows "the next"."""
    axis = fit.events.axis
    if words.are_years(axis) and 0.1 < horizon < 1:
        return f"{round(12 * horizon)} months"
    return re.sub(r"^(an?|1) ", "", words.duration(axis, horizon, 2 if axis.dated else 3))
