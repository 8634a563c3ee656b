"""`Panel`: named series of events that one model fits together."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Amounts, Array, Frame, Positions, Time
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import as_html, as_lines, per_unit, plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels import by_series, common_axis
from pymc_intensity.events.panels.by_series import Name

MOST_SHOWN = 5


class Panel(Mapping[Any, Events]):
    """Related series, such as shops, regions or machines, as a dictionary of `Events`.

    Each series has its own window, gaps, exposure and values of the covariates, and may be all
    zero. They must agree in their unit and time zone, and counts must share their intervals.
    Names are kept if all are whole numbers, and otherwise become text.

    Parameters
    ----------
    series : dictionary of Events
        All times or all counts, as `read_events` gives with `group`.

    Examples
    --------
    >>> panel = Panel.from_counts({"north": [3, 5, 4], "south": [0, 0, 1]}, edges=[0, 1, 2, 3])
    >>> list(panel), panel["north"].n_events, panel.n_events
    (['north', 'south'], 12, 13)
    """

    axis: Axis
    _breaks: Array | None

    def __init__(self, series: Mapping[Any, Events]) -> None:
        if not isinstance(series, Mapping):
            raise TypeError(
                "A panel is made from a dictionary of Events, as read_events(..., group=) gives, "
                f"not from {type(series).__name__}. For a table of counts, use Panel.from_counts."
            )
        if len(series) < 2:
            raise ValueError(f"A panel needs at least 2 series, and this has {len(series)}.")
        self._series = dict(zip(by_series.plain_names(series), series.values(), strict=True))
        common_axis.check_alike(self._series)
        axes = [events.axis for events in self._series.values()]
        self.axis, self._breaks = common_axis.spanning_axis(axes), None
        if next(iter(series.values())).record.is_counts:
            self._breaks = common_axis.common_breaks(self._series, self.axis)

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
        """From a column of counts for each series, and a row for each interval between `edges`.

        A missing count is a gap. `exposure` and `covariates` are as for `Events.from_counts`, and
        then hold for all series; or they are a dictionary with such an entry for each series. An
        exposure may also be a table like `frame`, or a Series indexed by name. Covariates may also
        be a table with a row for each series, or a dictionary of tables like `frame`.
        """
        frame = pd.DataFrame(frame)
        names = by_series.plain_names(frame.columns)
        exposures = by_series.amounts_by_series("exposure", exposure, names)
        tables, series = by_series.covariates_by_series(covariates, names), {}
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
    def _assemble(cls, series: dict[Name, Events], axis: Axis, breaks: Array | None) -> Self:
        panel = cls.__new__(cls)
        panel._series, panel.axis, panel._breaks = series, axis, breaks
        return panel

    def __getitem__(self, name: object) -> Events:
        return self._series[self._names[by_series.text_of(name)]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    @cached_property
    def _names(self) -> dict[str, Name]:
        return {str(name): name for name in self._series}

    @cached_property
    def _aligned(self) -> list[Events]:
        """The series on the panel's own axis."""
        return [common_axis.on_axis(events, self.axis, self._breaks) for events in self.values()]

    @cached_property
    def total(self) -> Events:
        """All the events together, with the series as replicates, so its rate is their mean."""
        return self._rounded(common_axis.summed(self._aligned))

    def _weighted_total(self) -> Events:
        """Each series's exposure counts by its mean rate, so that a gap in one is no fall."""
        rates = [own.n_events / (own.record.exposure.total or 1) for own in self._aligned]
        factors = np.array(rates) / self.total.record.mean_rate + 1e-9
        return self._rounded(common_axis.summed(self._aligned, factors))

    def _rounded(self, total: Events) -> Events:
        total.record = total.record.rounded_to(max(own.record.step for own in self.values()))
        return total

    def _until(self, end: float) -> Self:
        """What had been seen by this offset. A series may then have no observed time."""
        series = {name: own._until(end) for name, own in zip(self, self._aligned, strict=True)}
        for name, events in series.items():
            events.record = replace(events.record, step=self[name].record.step)
        first = next(iter(series.values()))
        return self._assemble(series, first.axis, first.record.breaks)

    def leave_out(self, start: Time, end: Time | None = None) -> Self:
        """These counts with a gap in every series, as `Events.leave_out` makes it."""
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
        """By (series, interval), the counts and the exposure."""
        records = [events.record for events in self._aligned]
        counts = np.array([record.count_between(edges) for record in records])
        return counts, np.array([record.exposure_between(edges) for record in records])

    @property
    def n_events(self) -> int:
        """The number of events in all series."""
        return sum(events.n_events for events in self.values())

    @property
    def window(self) -> Any:
        """(start, end), from the earliest start of a series to the latest end."""
        return self.axis.window

    @property
    def unit(self) -> str | None:
        """What rates are per."""
        return self.axis.unit

    @property
    def edges(self) -> Array | pd.DatetimeIndex | None:
        """The edges of the counts' intervals, if the data are counts."""
        return None if self._breaks is None else self.axis.labels(self._breaks)

    @property
    def counts(self) -> pd.DataFrame | None:
        """If the data are counts: a row for each interval's start, with NaN in the gaps."""
        if self._breaks is None:
            return None
        counts, exposure = self._between(self._breaks)
        starts = self.axis.labels(self._breaks[:-1])
        return pd.DataFrame(np.where(exposure > 0, counts, np.nan).T, starts, list(self))

    def _described(self) -> tuple[str, dict[str, str]]:
        names, sizes = list(map(str, self)), [events.n_events for events in self.values()]
        more = f" and {len(names) - MOST_SHOWN:,} more" if len(names) > MOST_SHOWN else ""
        rows = {"series": ", ".join(names[:MOST_SHOWN]) + more, "window": self.axis.window_text}
        if self._breaks is not None:
            rows["intervals"] = f"{len(self._breaks) - 1:,}"
        rows["events"] = f"{min(sizes):,} to {max(sizes):,} in a series"
        if covariates := common_axis.covariate_names(next(iter(self.values()))):
            rows["covariates"] = ", ".join(covariates)
        rate = self.total.record.mean_rate if self.n_events else 0
        rows["mean rate"] = f"{rate:.4g} {per_unit(self.axis)} in a series"
        return f"Panel: {plural(self.n_events, 'event')} in {len(self):,} series", rows

    def __repr__(self) -> str:
        return as_lines(*self._described())

    def _repr_html_(self) -> str:
        return as_html(*self._described())


def place_of(argument: str, name: object, names: list[Name]) -> int:
    """Among the series' `names`."""
    texts, text = list(map(str, names)), by_series.text_of(name)
    if text in texts:
        return texts.index(text)
    near = difflib.get_close_matches(text, texts, 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"The first is {names[0]!r}."
    raise ValueError(f"{argument} has {name!r}, which is none of the panel's series. {hint}")


def refuse_panel(events: object, taker: str) -> None:
    if isinstance(events, Panel):
        raise TypeError(
            f"{taker} takes one series, and this is a panel of {len(events):,}. Give it "
            "panel[name] or panel.total. models.additive fits a panel as a whole, and sample_many "
            "fits each series alone."
        )
