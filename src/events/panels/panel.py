"""This module defines `Panel`: named series of events that one model fits together."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Amounts, Array, Frame, Positions, Time, Zone
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import as_html, as_lines
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels import by_series, common_axis, common_rounding, patterns, totals
from pymc_intensity.events.panels.by_series import Name
from pymc_intensity.events.panels.presence import Presence
from pymc_intensity.events.panels.summary import describe_panel
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.events.subjects.cohort import LazySubjects, describe_spells
from pymc_intensity.events.subjects.rows import spells_from_rows


class Panel(Mapping[Any, Events]):
    """Related series, such as shops, regions or machines, as a dictionary of `Events`.

    Each series has its own window, gaps, exposure and values of the covariates, and may be all
    zero. They must agree in their unit and time zone, and counts must share their intervals.
    Names are kept if all are whole numbers, and otherwise become text. A series that is the sum
    of the others is left out with a warning, and only `panel[name]` still gives it.

    Parameters
    ----------
    series : dictionary of Events
        All times, all counts, or all patterns of points in one window, as `read_events` gives with
        `group`.

    Examples
    --------
    >>> panel = Panel.from_counts({"north": [3, 5, 4], "south": [0, 0, 1]}, edges=[0, 1, 2, 3])
    >>> list(panel), panel["north"].n_events, panel.n_events
    (['north', 'south'], 12, 13)
    """

    axis: Axis
    _breaks: Array | None
    _spells: Spells | None = None
    _series: Mapping[Name, Events]

    def __init__(self, series: Mapping[Any, Events]) -> None:
        if not isinstance(series, Mapping):
            raise TypeError(
                "A panel is made from a dictionary of Events, as read_events(..., group=) gives, "
                f"not from {type(series).__name__}. For a table of counts, use Panel.from_counts."
            )
        if not series:
            raise ValueError("A panel needs at least one series, and this has none.")
        named = dict(zip(by_series.plain_names(series), series.values(), strict=True))
        self._sums: dict[str, Events] = {}
        if patterns.are_patterns(named):
            total = vars(self)["total"] = patterns.pooled(named)
            self._series, self.axis, self._breaks = named, total.axis, None
            return
        common_axis.check_alike(named)
        self._hold(named)
        if (place := totals.place_of_a_sum(self._aligned, list(named))) is not None:
            name = list(named)[place]
            checks.warn(
                f"The series {name!r} is the sum of the others, so it is left out of the panel. "
                "Its events would count twice in every total."
            )
            self._sums[str(name)] = named.pop(name)
            self._hold(named)
        if suspects := [name for name in named if totals.is_named_as_a_sum(name)][: len(named) - 1]:
            checks.warn(
                f"The series {suspects[0]!r} is not the sum of the others, so it counts beside "
                "them. If it holds their events too, leave it out."
            )

    def _hold(self, series: dict[Name, Events]) -> None:
        """Take these series, and find their common axis, intervals and rounding."""
        members = list(series.values())
        self._series, self.axis = series, common_axis.spanning_axis([e.axis for e in members])
        is_counts = members[0].record.is_counts
        self._breaks = common_axis.common_breaks(series, self.axis) if is_counts else None
        moved = self._moved()
        self._step = 0.0 if is_counts else common_rounding.common_step(members, moved)
        self._aligned = common_rounding.rounded_alike(members, moved, self._step)

    @classmethod
    def from_counts(
        cls,
        frame: Frame,
        edges: Positions,
        *,
        unit: str | None = None,
        exposure: Amounts | Frame | None = None,
        covariates: Frame | Mapping[Any, Any] | None = None,
    ) -> Self:
        """Build a panel from a column of counts for each series, with a row for each interval.

        A missing count is a gap. `exposure` and `covariates` are as for `Events.from_counts`, and
        then hold for all series; or they are a dictionary with such an entry for each series. An
        exposure may also be a table like `frame`, or a Series indexed by name. Covariates may also
        be a table with a row for each series, or a dictionary of tables like `frame`.
        """
        frame = pd.DataFrame(frame)
        names = by_series.plain_names(frame.columns)
        rows = by_series.Rows((len(frame),), frame.index)
        exposures = by_series.amounts_by_series("exposure", exposure, names, rows)
        tables, series = by_series.covariates_by_series(covariates, names, rows), {}
        for s, name in enumerate(names):
            counts = frame.iloc[:, s]
            options = {"unit": unit, "exposure": exposures[s], "covariates": tables[s]}
            if counts.isna().all():
                raise ValueError(f"The series {name!r} has no count at all. Leave it out.")
            if counts.isna().any():
                options["replicates"] = counts.notna().astype(int)
            try:
                series[name] = Events.from_counts(counts.fillna(0), edges, **options)
            except ValueError as error:
                raise ValueError(f"In the series {name!r}, {error}") from None
        return cls(series)

    @classmethod
    def from_spells(
        cls,
        frame: Frame,
        *,
        series: Any = "id",
        start: Any = "start",
        stop: Any = "stop",
        event: Any = "event",
        covariates: str | Sequence[Any] | None = None,
        unit: str | None = None,
        calendar: bool = False,
    ) -> "Panel":
        """Build a panel of subjects, for `models.recurrent`, from a row for each spell at risk.

        A subject may enter late, have gaps between its spells, or have no event at all.

        Parameters
        ----------
        frame : DataFrame
        series, start, stop, event : names of columns
            The subject; when the spell starts and stops, as numbers, durations or dates; and 1 if
            it ended in an event, else 0. With `start=None`, a subject's first spell starts at 0,
            and each later one where the last one stopped.
        covariates : names of columns
            Numbers or categories, which may change from one spell to the next.
        unit : str
            As for `Events`.
        calendar : bool
            With dates, whether time is the calendar's. By default it runs from each subject's
            entry.

        Examples
        --------
        >>> rows = {"id": [1, 1, 2], "start": [0, 4, 0], "stop": [4, 9, 6], "event": [1, 0, 0]}
        >>> patients = Panel.from_spells(rows)
        >>> list(patients), patients[1].times.tolist()
        ([1, 2], [4.0])
        """
        names = (
            [covariates]
            if isinstance(covariates, str)
            else list(() if covariates is None else covariates)
        )
        columns = series, start, stop, event, names
        return cls._of_spells(spells_from_rows(pd.DataFrame(frame), *columns, unit, calendar))

    @classmethod
    def _of_spells(cls, spells: Spells) -> "Panel":
        """Return a panel that makes its subjects' `Events` only when they are asked for."""
        panel = Panel.__new__(Panel)
        panel._spells, panel._series = spells, LazySubjects(spells)
        panel.axis, panel._breaks, panel._sums = spells.axis, None, {}
        return panel

    @classmethod
    def _assemble(
        cls, series: dict[Name, Events], axis: Axis, breaks: Array | None, step: float
    ) -> Self:
        """Build a panel from parts that have been checked already."""
        panel = cls.__new__(cls)
        panel._series, panel.axis, panel._breaks, panel._step = series, axis, breaks, step
        panel._sums = {}
        return panel

    def __getitem__(self, name: object) -> Events:
        text = by_series.text_of(name)
        return self._sums[text] if text in self._sums else self._series[self._names[text]]

    def __contains__(self, name: object) -> bool:
        return by_series.text_of(name) in self._names

    def __iter__(self) -> Iterator[Any]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    @cached_property
    def _names(self) -> dict[str, Name]:
        return {str(name): name for name in self._series}

    def _moved(self) -> list[Events]:
        """Return the series on the panel's axis, before they are given a common rounding."""
        if self.axis.ndim > 1:
            raise ValueError(patterns.NOT_IN_TIME)
        return [common_axis.on_axis(e, self.axis, self._breaks) for e in self._series.values()]

    @cached_property
    def _step(self) -> float:
        """The step to which all the times count as rounded; 0 for exact times and counts."""
        return common_rounding.common_step(list(self.values()), self._moved())

    @cached_property
    def _aligned(self) -> list[Events]:
        """The series on the panel's axis, with its intervals or its rounding."""
        return common_rounding.rounded_alike(list(self.values()), self._moved(), self._step)

    @cached_property
    def total(self) -> Events:
        """All the events together, with the series as replicates, so its rate is their mean.

        Patterns of points are simply pooled.
        """
        total = totals.summed(self._aligned)
        total._written = totals.written_clock(list(self.values()))
        return total

    @cached_property
    def _presence(self) -> Presence:
        return Presence.of(self._aligned, self.total)

    def _weighted_total(self) -> Events:
        """Return the total with weighted exposures, so that a gap in one series does not look like
        a fall.

        Each series's exposure is weighted by its rate relative to the others while it was open.
        """
        rates = totals.relative_rates(*self._between(self.total.record.cells.edges[0]))
        return totals.summed(self._aligned, rates / (rates.mean() or 1) + 1e-9)

    def _subset(self, places: Sequence[int]) -> Self:
        """Return the panel of the series at these positions, in this order, on the same axis."""
        names = list(self)
        series = {names[s]: self._series[names[s]] for s in places}
        subset = self._assemble(series, self.axis, self._breaks, self._step)
        subset._aligned = [self._aligned[s] for s in places]
        subset._presence = self._presence.of_some(places)
        return subset

    def _until(self, end: float) -> Self:
        """Return what had been observed by the offset `end`. A series may then have no observed
        time.
        """
        series = [events._until(end) for events in self._aligned]
        for events in series:
            # A series without events has no times from which its lattice could be recovered.
            if events.record.step and not events.n_events:
                events.record = replace(events.record, breaks=None, counts=None, step=0.0)
        breaks = None if self._breaks is None else series[0].record.breaks
        named = dict(zip(self, series, strict=True))
        return self._assemble(named, series[0].axis, breaks, self._step)

    def trim(self) -> Self:
        """Return this panel with a gap where a series had not yet opened, or had closed.

        In a list of events, or with missing="zero", such a time looks like a run of zeros. It is
        recognised if the series would surely have had events then, to judge by the others.
        """
        presence, series = self._presence, dict(self.items())
        for s in np.flatnonzero(presence.is_silent.any(axis=1)):
            name, events = list(self)[s], self._aligned[s]
            gaps = np.array([[0, presence.starts[s]], [presence.ends[s], events.record.length]])
            exposure = events.record.exposure.without(
                gaps[presence.is_silent[s]], self.axis.tolerance[0]
            )
            record = replace(events.record, exposure=exposure)
            series[name] = Events._assemble(
                self.axis, record, series[name]._marks, events._covariates
            )
            series[name]._written = self[name]._written
        return self._assemble(series, self.axis, self._breaks, self._step)

    def tz_convert(self, tz: Zone) -> Self:
        """Return the same series in another time zone, whose clock cycles and plots then follow."""
        series = {name: events.tz_convert(tz) for name, events in self.items()}
        return self._assemble(series, self.total.tz_convert(tz).axis, self._breaks, self._step)

    def leave_out(self, start: Time, end: Time | None = None) -> Self:
        """Return these counts with a gap in every series, as `Events.leave_out` makes it."""
        self.total.leave_out(start, end)  # for its checks
        first = self.axis.offsets("start", start)[0, 0]
        last = np.inf if end is None else self.axis.offsets("end", end)[0, 0]

        def rest(name: Name, events: Events) -> Events:
            cells, slack = events.record.cells, 4 * self.axis.tolerance[0]
            lead = common_axis.lead_of(events.axis, self.axis)
            touched = (cells.upper + lead > first + slack) & (cells.lower + lead < last - slack)
            if touched.all():
                raise ValueError(
                    f"From start until end lie all the observed intervals of {name!r}."
                )
            record = events.record.without(touched[:, 0])
            return Events._assemble(events.axis, record, None, events._covariates)

        return type(self)({name: rest(name, events) for name, events in self.items()})

    def _between(self, edges: Array) -> tuple[Array, Array]:
        """Return the counts and the exposure between `edges`, as arrays by (series, interval)."""
        records = [events.record for events in self._aligned]
        counts = np.array([record.count_between(edges) for record in records])
        return counts, np.array([record.exposure_between(edges) for record in records])

    @property
    def n_events(self) -> int:
        """The number of events in all series."""
        if self._spells is not None:
            return len(self._spells.event_times)
        return sum(events.n_events for events in self.values())

    @property
    def window(self) -> Any:
        """The pair (start, end), from the earliest start of a series to the latest end."""
        return self.axis.window if self.axis.ndim == 1 else self.total.window

    @property
    def unit(self) -> str | None:
        """The unit of time in which rates are expressed."""
        return self.axis.unit

    @property
    def edges(self) -> Array | pd.DatetimeIndex | None:
        """The edges of the counts' intervals, if the data are counts."""
        return None if self._breaks is None else self.axis.labels(self._breaks)

    @property
    def counts(self) -> pd.DataFrame | None:
        """The counts by interval and series, with NaN in the gaps; None if the data are times.

        The rows are indexed by the intervals' starts.
        """
        if self._breaks is None:
            return None
        counts, exposure = self._between(self._breaks)
        starts = self.axis.labels(self._breaks[:-1])
        return pd.DataFrame(np.where(exposure > 0, counts, np.nan).T, starts, list(self))

    def _described(self) -> tuple[str, dict[str, str]]:
        if self._spells is not None:
            return describe_spells(self._spells)
        return describe_panel(self, self.total, self._breaks)

    def __repr__(self) -> str:
        return as_lines(*self._described())

    def _repr_html_(self) -> str:
        return as_html(*self._described())


def place_of(argument: str, name: object, names: list[Name]) -> int:
    """Return the position of `name` among the series' `names`, or raise with a suggestion."""
    texts, text = list(map(str, names)), by_series.text_of(name)
    if text in texts:
        return texts.index(text)
    near = difflib.get_close_matches(text, texts, 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"The first is {names[0]!r}."
    raise ValueError(f"{argument} has {name!r}, which is none of the panel's series. {hint}")


def refuse_panel(events: object, taker: str) -> None:
    """Raise if `events` is a panel, since the function that `taker` names takes only one series."""
    if isinstance(events, Panel) and events._spells is not None:
        raise TypeError(
            f"{taker} takes one series, and this is a panel of {len(events):,} subjects. Use "
            "models.recurrent, which takes most models as its baseline=."
        )
    if isinstance(events, Panel):
        raise TypeError(
            f"{taker} takes one series, and this is a panel of {len(events):,}. Give it "
            "panel[name] or panel.total. models.additive fits a panel as a whole, and sample_many "
            "fits each series alone."
        )
