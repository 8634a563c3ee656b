"""Read a table with a row for each spell at risk, and check it subject by subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import categories, checks, inputs
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.describe import plural
from pymc_intensity.events.panels import by_series
from pymc_intensity.events.storage.spells import SAME_TIME, Spells, by_row
from pymc_intensity.events.time import clock, rounding

# How a row says whether it ended in an event. Case and surrounding spaces do not matter.
STATUSES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


@dataclass(frozen=True, eq=False)
class _Rows:
    """The user's table, with each row's index among the subjects' `names`."""

    frame: pd.DataFrame
    names: Array
    subjects: Array

    def reject(
        self, is_bad: Array, fault: str, shown: Sequence[Any] = (), advice: str = ""
    ) -> None:
        """Raise if any row `is_bad`, naming the first one's subject and its `shown` columns."""
        if not np.any(is_bad):
            return
        k, number = int(np.argmax(is_bad)), int(np.sum(is_bad))
        values = ", ".join(f"{name} {self.frame[name].iloc[k]}" for name in shown)
        message = f"The subject {self.names[self.subjects[k]].item()!r} has {fault}"
        message += f" ({values})." if values else "."
        message += f" In all, {number:,} rows have this fault." if number > 1 else ""
        raise ValueError(f"{message} {advice}".strip())


def spells_from_rows(
    frame: pd.DataFrame,
    series: Any,
    start: Any,
    stop: Any,
    event: Any,
    covariates: Sequence[Any],
    unit: str | None,
    calendar: bool,
) -> Spells:
    """Return the spells of a table. The arguments are those of `Panel.from_spells`."""
    times = [name for name in (start, stop) if name is not None]
    rows = _by_subject(frame, series, [*times, event, *covariates])
    for name in times:
        rows.reject(_is_missing(frame[name]), f"a row without a value of {name!r}")
    is_event = _statuses(rows, event)
    axis, starts, stops = _offsets(rows, start, stop, unit, calendar)
    slack = SAME_TIME * float(axis.tolerance[0])
    rows.reject(stops < starts - slack, "a spell that stops before it starts", times)
    table = _covariates(rows, covariates)

    order = np.lexsort((stops, starts, rows.subjects))
    lasting = order[(stops - starts)[order] > slack]
    overlaps = np.zeros(len(frame), bool)
    overlaps[lasting[1:]] = (np.diff(rows.subjects[lasting]) == 0) & (
        starts[lasting[1:]] < stops[lasting[:-1]] - slack
    )
    advice = "Times must run from one origin, and not start again after each event."
    rows.reject(overlaps, "a spell that overlaps an earlier one", times, advice)

    spell_of_row = _spell_of_each_row(rows.subjects, starts, stops, lasting, slack)
    rows.reject(is_event & (spell_of_row < 0), "an event at a time when it was not at risk", times)
    present, subjects = np.unique(rows.subjects[lasting], return_inverse=True)
    if absent := np.delete(rows.names, present).tolist():
        checks.warn(
            f"Left out {plural(len(absent), 'subject')} with no time at risk and no event; the "
            f"first is {absent[0]!r}."
        )
    spells = Spells(
        axis,
        rows.names[present],
        subjects,
        starts[lasting],
        stops[lasting],
        np.ones(len(lasting)),
        spell_of_row[is_event],
        stops[is_event],
        table and by_row(table, table.values[lasting]),
    ).joined()
    return _with_its_rounding(spells)


def _with_its_rounding(spells: Spells) -> Spells:
    """Take the times as rounded up, if many events tie and all the times lie on one lattice.

    An event ends its spell, so it lay somewhere in the step that ends at its time.
    """
    axis, length = spells.axis, float(spells.axis.lengths[0])
    tied = np.sum(np.diff(spells.event_times) <= spells.slack)
    if tied < max(rounding.FEWEST_TIES, len(spells.event_times) * rounding.LEAST_TIED_SHARE):
        return spells
    times = np.unique(np.concatenate([spells.starts, spells.stops, spells.event_times]))
    if axis.zone and ((dates := axis.labels(times)) == dates.normalize()).all():
        # Whole days are not all equally long where the clocks change.
        breaks = axis.offsets("days", pd.date_range(dates[0], dates[-1], freq="D"))[:, 0]
    else:
        gaps = np.diff(times)
        step = rounding.common_step(times, length) or float(gaps[gaps > spells.slack].min())
        if length / step > rounding.MAX_STEPS or rounding.off_lattice(times, step).any():
            return spells
        breaks = np.linspace(0, length, round(length / step) + 1)
    return spells.rounded_to(breaks, float(np.median(np.diff(breaks))) / 2)


def _by_subject(frame: pd.DataFrame, series: Any, others: list[Any]) -> _Rows:
    """Check that the columns exist, and number the subjects in the order of their first rows."""
    for name in (series, *others):
        if (found := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"The table has {'several columns' if found else 'no column'} named {name!r}. "
                f"Its columns are {', '.join(map(repr, frame.columns))}."
            )
    if frame.empty:
        raise ValueError("The table has no rows.")
    missing = _is_missing(frame[series])
    if missing.any():
        raise ValueError(f"The row {frame.index[missing][0]} names no subject in {series!r}.")
    labels = frame[series]
    if labels.dtype.kind == "f" and (labels == labels.round()).all():
        labels = labels.astype(np.int64)
    subjects, names = pd.factorize(labels)
    if not pd.api.types.is_numeric_dtype(labels):
        categories.warn_of_spellings(f"series: {series!r}", pd.Index(names).astype(str))
    return _Rows(frame, np.array(by_series.plain_names(names)), subjects)


def _is_missing(column: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(column):
        return ~np.isfinite(column.to_numpy(float, na_value=np.nan))
    is_blank = [isinstance(value, str) and not value.strip() for value in column]
    return column.isna().to_numpy() | is_blank


def _statuses(rows: _Rows, event: Any) -> Array:
    """Return whether each row ended in an event."""
    codes, values = pd.factorize(rows.frame[event], use_na_sentinel=False)
    meanings = [STATUSES.get(str(value).strip().lower().removesuffix(".0")) for value in values]
    rows.reject(
        np.array([meaning is None for meaning in meanings])[codes],
        "an unknown status",
        [event],
        "It must be 1 for an event, and 0 if the spell ended without one, as by a death.",
    )
    return np.array(meanings, bool)[codes]


def _offsets(
    rows: _Rows, start: Any, stop: Any, unit: str | None, calendar: bool
) -> tuple[Axis, Array, Array]:
    """Return the axis of the study, and each row's start and stop as offsets on it."""
    stops, zone = inputs.prepared(f"stop: {stop!r}", rows.frame[stop])
    stops = pd.Index(stops)  # whose entries go by position, whatever the table's index
    is_dated = isinstance(stops, pd.DatetimeIndex)
    if calendar and not is_dated:
        raise ValueError(f"calendar=True needs dates, and {stop!r} holds none.")
    if start is None:
        if is_dated:
            raise ValueError("With dates, start must name the column at which each spell began.")
        # Each spell starts where the subject's last one stopped, and the first at zero.
        stops, zero = pd.Series(stops), stops[0] * 0
        rows.reject(np.asarray(stops < zero), "a time before zero", [stop])
        order = stops.argsort(kind="stable").to_numpy()
        before = stops[order].groupby(rows.subjects[order]).shift(fill_value=zero)
        starts, stops = pd.Index(before.sort_index()), pd.Index(stops)
    else:
        starts = pd.Index(inputs.prepared(f"start: {start!r}", rows.frame[start])[0])
    if clock.kind_of(starts) != clock.kind_of(stops):
        raise ValueError(f"{start!r} and {stop!r} must both hold numbers, durations or dates.")
    if is_dated and (starts.tz is None) != (stops.tz is None):
        raise ValueError(f"Only one of {start!r} and {stop!r} has a time zone.")
    times = [name for name in (start, stop) if name is not None]
    rows.reject(np.asarray(stops < starts), "a spell that stops before it starts", times)
    if not (lasts := np.asarray(stops > starts)).any():
        raise ValueError("No subject has any time at risk: each row stops where it starts.")
    axis = make_axis((starts[lasts].min(), stops[lasts].max()), unit, zone)
    first, last = (axis.numbers("times", side) - axis.lower[0] for side in (starts, stops))
    if is_dated and not calendar:
        # The wall clock is used, so that whole days stay whole across a change of the clocks.
        wall = [
            pd.Series(side.tz_convert(zone).tz_localize(None) if zone else side)
            for side in (starts, stops)
        ]
        entries = wall[0].groupby(rows.subjects).transform("min")
        first, last = (((side - entries) / axis.tick).to_numpy() for side in wall)
        axis = Axis((0.0,), (float(last[lasts].max()),), axis.unit)
    return axis, first, last


def _covariates(rows: _Rows, names: Sequence[Any]) -> Covariates | None:
    if not len(names):
        return None
    for name in names:
        advice = "Fill it in, or leave the subject or the covariate out."
        rows.reject(_is_missing(rows.frame[name]), f"no value of {name!r}", advice=advice)
    table = Covariates.of((), rows.frame[list(names)])
    for name, values in zip(table.names, table.values.T, strict=True):
        rows.reject(np.isnan(values), f"no value of {name!r}")
    return table


def _spell_of_each_row(
    subjects: Array, starts: Array, stops: Array, lasting: Array, slack: float
) -> Array:
    """Return each row's place among the `lasting` rows, or −1 if it has none.

    A row without length, as for a second event on one day, goes with a spell of its subject that
    holds its time. One that ends there comes before one that starts there.
    """
    places = np.full(len(subjects), -1)
    places[lasting] = np.arange(len(lasting))
    bounds = subjects[lasting].searchsorted(np.arange(subjects.max() + 2))
    for row in np.flatnonzero(places < 0):
        candidates = lasting[bounds[subjects[row]] : bounds[subjects[row] + 1]]
        holds = (starts[candidates] - slack <= stops[row]) & (
            stops[row] <= stops[candidates] + slack
        )
        if holds.any():
            places[row] = places[candidates[holds.argmax()]]
    return places
