"""This module defines `Events`, which holds the user's data and checks them once, on entry."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_intensity._types import (
    Amounts,
    Array,
    Frame,
    Length,
    Polygon,
    Positions,
    Spans,
    Time,
    Window,
    Zone,
)
from pymc_intensity.events import alignment, checks, inputs
from pymc_intensity.events.axis import Axis, make_axis
from pymc_intensity.events.checks import reject
from pymc_intensity.events.contents import Contents
from pymc_intensity.events.covariates import Covariates, by_time
from pymc_intensity.events.space.places import (
    in_time_and_space,
    pattern_of,
    refuse_places,
    refuse_shared_names,
    some_points,
)
from pymc_intensity.events.space.plane import surveyed
from pymc_intensity.events.space.polygons import is_polygon, spatial_window, warn_of_degrees
from pymc_intensity.events.space.projection import longitude_first
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.events.time import binning, clock, cropping, loose_ends
from pymc_intensity.events.time.folding import Folding, Periods
from pymc_intensity.events.time.replicates import Replicates
from pymc_intensity.events.time.resolution import one_step_longer, rounded, rounding_step
from pymc_intensity.events.time.written_clock import WrittenClock


class Events(Contents):
    """Event times or points, with the window and the exposure under which they were seen.

    Parameters
    ----------
    times : array-like
        Numbers, datetimes, ISO 8601 text or durations, in any order; or an (n, d) array of points
        with d up to 3. With replicates, the events of all of them together.
    window : (start, end), one pair per dimension, or a polygon
        What was observed, ends included. By default the data's range, with a warning. A polygon is
        Shapely's, anything with `__geo_interface__`, or a GeoJSON file.
    replicates : int
        How many independent times the window was observed. Rates are per replicate.
    gaps : list of (start, end)
        Stretches [start, end) of time that were not observed.
    unit : str
        For datetimes and durations, what rates are per: "second", "minute", "hour", "day" (the
        default), "week", "month" or "year". For numbers, the name of the unit that they are in.
    marks : array-like
        One number or category for each event.
    resolution : "auto", number or duration
        The step to which times were rounded; each is then known only to lie in one interval.
        "auto" finds the step when many times tie on a lattice; 0 takes times as exact.
    exposure : number, Series indexed by time, or raster
        What was at risk, such as a population. Rates are then per unit of it.
    covariates : DataFrame indexed by time, or xarray rasters on pixel centres x and y
        Numbers or categories, for `models.additive`. A row holds until the next.
    degrees : bool
        Whether the points, the window and rasters are in longitude and latitude. Rates are then
        per km². False silences the warning that they seem to be.
    places : (n, 2) array
        Where each of the `times` happened. `exposure` and `covariates` may then go by time, or be
        rasters, or be a pair of both.
    region : polygon, or one (start, end) pair for x and one for y
        Where `places` were observed. By default their range, with a warning.

    Examples
    --------
    >>> Events([4, 5, 6], window=(0, 10)).n_events
    3
    """

    _find_rounding: bool
    _periods: Periods | None = None
    _replicates: Replicates | None = None
    _spells: Spells | None = None
    _pooled: bool = False  # whether there are replicates, which an exposure would hide
    _written: WrittenClock | None = None
    _late_reports: loose_ends.LateReports | None = None
    _unit_is_guessed: bool = False
    _places: "Events | None" = None
    notes: tuple[str, ...] = ()
    """Remarks from `read_events` and `fold` on how they treated the data."""

    def __init__(
        self,
        times: Positions,
        window: Window | Polygon | None = None,
        *,
        replicates: int = 1,
        gaps: Spans | None = None,
        unit: str | None = None,
        marks: ArrayLike | None = None,
        resolution: Length = "auto",
        exposure: Amounts | None = None,
        covariates: Frame | None = None,
        degrees: bool | None = None,
        places: Positions | None = None,
        region: Window | Polygon | None = None,
    ) -> None:
        marks, pattern = alignment.in_order_of("marks", times, marks), None
        if places is not None:
            times = times if alignment.is_labelled(times) else inputs.prepared("times", times)[0]
            exposure, population = in_time_and_space("exposure", exposure)
            covariates, rasters = in_time_and_space("covariates", covariates)
            of_the_plane = {"exposure": population, "covariates": rasters, "degrees": degrees}
            pattern, degrees = pattern_of(Events, times, places, region, **of_the_plane), False
            if np.asarray(times).ndim > 1 or is_polygon(window):
                raise ValueError(
                    "With places=, times and window are in time. A polygon goes to region=."
                )
        elif region is not None:
            raise ValueError("region goes with places=. For points alone, give it as the window.")
        times, zone = inputs.prepared("times", longitude_first(times) if degrees else times)
        extent: Any = inputs.data_range(times, bool(degrees)) if window is None else window
        shape = None
        if degrees or is_polygon(extent):
            axis, shape = spatial_window(extent, unit, bool(degrees), times)
        else:
            axis = make_axis(extent, unit, zone)
        if isinstance(times, pd.DatetimeIndex) and len(times) and axis.zone and not zone:
            raise ValueError("window has a time zone, but times have none: use tz_localize.")
        points = axis.offsets("times", times)
        if degrees is None and isinstance(times, pd.DataFrame):
            warn_of_degrees(list(times), points + axis.lower, "pass degrees=True, longitude first")
        order = np.argsort(points[:, 0], kind="stable") if axis.ndim == 1 else slice(None)
        self._find_rounding = isinstance(resolution, str) and resolution == "auto"
        step = rounding_step(axis, points[order], resolution)
        if window is None:
            axis = one_step_longer(axis, step)
            inputs.warn_of_no_window(axis, points)
        values = np.array([checks.positive_integer("replicates", replicates)])
        observed = inputs.replicated(axis, np.array([0, axis.lengths[0]]), values, gaps)
        axis, area = replace(axis, exposed=exposure is not None), None
        if axis.ndim == 3 and not (exposure is None and covariates is None):
            raise ValueError("exposure and covariates apply in time and in the plane.")
        if axis.ndim == 2:
            area, self._covariates, self.notes = surveyed(axis, shape, points, exposure, covariates)
        record = Record(axis.lengths, axis.tolerance, observed, points[order], region=area)
        record = rounded(axis, record, step)
        in_gap = observed.at(points[:, 0], axis.tolerance[0]) == 0
        if axis.ndim == 1 and exposure is not None:
            record, unexposed = inputs.exposed_in_time(axis, record, exposure)
            in_gap[order] |= unexposed
        if axis.ndim == 1 and covariates is not None:
            edges, rows = by_time("covariates", covariates, axis, rounded=record)
            self._covariates = Covariates.of((edges,), rows).covering(axis, record.exposure)
        if in_gap.any():
            reject("times", in_gap, times if axis.dated else np.ravel(times), "in a gap")
        self.axis, self.record, self._pooled = axis, record, replicates > 1
        self._marks = None if marks is None else inputs.checked_marks(marks, len(points))[order]
        if pattern is not None:
            self._places, self.notes = some_points(pattern, order), pattern.notes
            refuse_shared_names(self)

    @classmethod
    def from_replicates(
        cls,
        replicates: Iterable[Positions],
        window: Window | None = None,
        *,
        windows: Spans | None = None,
        **options: Any,
    ) -> Self:
        """Events from one list of times or points per replicate. An empty list counts too.

        `windows` has a (start, end) for each replicate, if they were watched for different times.
        `marks`, if given, has one list per replicate. Other options are those of `Events`.

        Examples
        --------
        >>> fleet = Events.from_replicates([[5, 80], []], windows=[(0, 100), (0, 50)])
        >>> fleet.exposure["replicates"].tolist()
        [2.0, 1.0]
        """
        parts: list[Any] = list(replicates)
        if options.get("places") is not None:
            raise ValueError(
                "from_replicates takes no places=. Give Events all the times and places, and "
                "replicates=."
            )
        times, owners, options["marks"] = inputs.pooled_replicates(parts, options.get("marks"))
        if windows is None:
            events = cls(times, window, replicates=len(parts), **options)
            events._replicates = Replicates.of(events.axis, times, owners, len(parts))
            return events
        pairs = inputs.as_pairs("windows", windows)
        if len(pairs) != len(parts):
            raise ValueError(f"windows has {len(pairs)} entries for {len(parts)} replicates.")
        if window is None:
            starts, ends = (inputs.prepared("windows", side.tolist())[0] for side in pairs.T)
            window = min(starts), max(ends)
        events = cls(times, window, **options)
        events.record = inputs.with_replicate_windows(
            events.axis, events.record, pairs, times, owners
        )
        spans = inputs.as_spans("windows", events.axis, pairs)
        events._replicates = Replicates.of(events.axis, times, owners, spans)
        return events

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        edges: Positions,
        *,
        replicates: int | ArrayLike = 1,
        gaps: Spans | None = None,
        unit: str | None = None,
        exposure: Amounts | None = None,
        covariates: Frame | None = None,
    ) -> Self:
        """Counts per interval, where `counts[k]` fell in [edges[k], edges[k + 1]).

        With replicates, each count is the total over all of them; `replicates` is one number, or
        one per interval. An interval that was not observed is a gap, with a count of 0.
        `exposure` has a value, and `covariates` a row, for each interval. A Series or a DataFrame
        that is indexed by the intervals' times may be in any order.
        """
        axis, record, table = inputs.counted(
            counts, edges, replicates, gaps, unit, exposure, covariates
        )
        return cls._assemble(axis, record, None, table)

    @classmethod
    def _assemble(
        cls,
        axis: Axis,
        record: Record,
        marks: Array | None = None,
        covariates: Covariates | None = None,
    ) -> Self:
        """Build events from parts that have been checked already."""
        events = cls.__new__(cls)
        events.axis, events.record, events._marks = axis, record, marks
        events._find_rounding, events._covariates = False, covariates
        return events

    def _until(self, end: float) -> Self:
        """Return the events observed by the offset `end`, which must not cut an interval."""
        axis = replace(self.axis, upper=(self.axis.lower[0] + end,))
        record = self.record.until(float(axis.lengths[0]))
        marks = None if self._marks is None else self._marks[: record.n_events]
        table, replicates = self._covariates, self._replicates
        past = self._assemble(axis, record, marks, table and table.until(record.length))
        past._pooled = self._pooled
        past._places = self._places and some_points(self._places, slice(record.n_events))
        past._replicates = replicates and replicates.until(record.length, record.n_events)
        return past

    def between(self, start: Time, end: Time) -> "Events":
        """Return the events from `start` until `end`, with that as their window."""
        first, last = cropping.span(self.axis, self.record, (start, end), bool(self._replicates))
        past = self._until(last) if last < self.record.length else self
        parts = past.axis, past.record, past._marks, past._covariates
        part = self._assemble(*cropping.since(first, *parts))
        part._places = past._places and some_points(
            past._places, slice(past.n_events - part.n_events, None)
        )
        return part

    def in_time(self) -> Self:
        """Return these events without their places."""
        if self.ndim > 1:
            raise ValueError("These events are points in space, and have no times.")
        events = copy.copy(self)
        events._places = None
        return events

    def in_space(self) -> "Events":
        """Return the events' places as a pattern of points, with the region as its window."""
        if self.ndim > 1:
            return self
        if self._places is None:
            raise ValueError("These events have no places: give them with places=.")
        pattern = copy.copy(self._places)
        pattern._marks = self._marks
        return pattern

    def as_counts(self, interval: str | float) -> "Events":
        """Count these events in round intervals, such as "1h", "1D", "month" or a number.

        Counts can be overdispersed, as times cannot. Marks are dropped, and replicates are added.
        """
        refuse_places(self, "as_counts")
        counts = binning.in_round_intervals(self.axis, self.record, interval)
        return self._assemble(self.axis, counts, None, self._covariates)

    def leave_out(self, start: Time, end: Time | None = None) -> Self:
        """Return these counts with a gap from `start` until `end`, by default the window's end.

        An interval that the gap touches is left out whole.
        """
        record = binning.without_intervals(self.axis, self.record, start, end)
        rest = self._assemble(self.axis, record, None, self._covariates)
        rest._pooled = self._pooled
        return rest

    def fold(self, period: Length, *, origin: Time | None = None, tz: Zone | None = None) -> Self:
        """Lay all periods over each other, for the rate by time of day, week or any cycle.

        Parameters
        ----------
        period : number or duration
            Such as 24, "1D" or "week". The folded window runs from 0 to this, in `unit`s. For
            datetimes, "month" and "year" follow the calendar, and have room for 31 and 366 days.
        origin : number or datetime
            An instant at which a period starts. By default the window's start for numbers, and
            midnight for datetimes: Monday's for whole weeks, and the 1st's for a month or a year.
        tz : time zone
            Whose wall clock to follow. By default that of the times.
        """
        if self.ndim > 1 or self.axis.folded:
            raise ValueError("Only times or counts that are not yet folded can be folded.")
        refuse_places(self, "fold")
        folding = Folding(self.axis, period, origin, tz)
        record, order = folding.record(self.record, self._find_rounding)
        marks = None if self._marks is None else self._marks[order]
        if self._covariates is not None:
            checks.warn(
                "Folded events have no covariates. models.additive has cycles and keeps them."
            )
        folded = self._assemble(replace(folding.axis, exposed=self.axis.exposed), record, marks)
        folded._unit_is_guessed = self._unit_is_guessed
        folded.notes, folded._periods = self.notes + folding.notes, folding.periods(self.record)
        return folded

    def tz_convert(self, tz: Zone) -> Self:
        """Return the same events in another time zone, whose clock cycles and plots then follow."""
        if not (self.axis.dated and self.axis.zone):
            raise ValueError("Only events whose times have a time zone can be put in another.")
        converted, zone = copy.copy(self), clock.zone_name(tz)
        origin = self.axis.window[0].tz_convert(zone)
        converted.axis, converted._written = replace(self.axis, origin=origin, zone=zone), None
        return converted
