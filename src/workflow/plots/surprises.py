"""Plot unusual stretches, a monitor's alarms, and an intervention's impact."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events.axis import make_axis
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import (
    SeveralAxes,
    axes_or_new,
    axes_row,
    draw_curve,
    label_time,
)
from pymc_intensity.workflow.plots.overview import Marked, draw_overview
from pymc_intensity.workflow.plots.panels import MOST_MULTIPLES, draw_multiples, shown_series
from pymc_intensity.workflow.surprises.unusual import unusual

# An impact's plot sums its intervals so that it has at most so many dots.
MOST_SUMS = 120
# A monitor's plot shows at least so many earlier intervals: a year of weeks.
FEWEST_EARLIER = 52


def plot_unusual(
    idata: Result, found: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Any:
    """Plot the record with its fit, mark the stretches that `unusual` `found`; return the axes.

    By default they are all that it finds. A line runs from a stretch's expected rate to its own.
    A panel shows the series with the clearest stretches. Those of the total are grey in all.
    """
    fit, table = Fit.read(idata), unusual(idata) if found is None else found
    axis, marked = fit.events.axis, []
    for row in table.itertuples():
        start, end = (float(axis.offsets("found", time)[0, 0]) for time in (row.start, row.end))
        marked.append(Marked(start, end, row.observed, row.expected, "unusual"))
    if not fit.is_panel:
        return draw_overview(ax, fit, None, marked=marked)
    most = MOST_MULTIPLES if ax is None else np.size(np.array(ax, object))
    clearest = table.sort_values("p_value")["series"].dropna().unique().tolist()[:most]
    places = shown_series(fit.panel_rates, clearest or None, ax)
    names = [fit.panel_rates.names[s] for s in places]
    axes = draw_multiples(fit, names, ax, 0.95)
    for panel, name in zip(axes, names, strict=True):
        for owner, mark in zip(table["series"], marked, strict=True):
            if pd.isna(owner) or owner == name:
                color = "0.5" if pd.isna(owner) else "C3"
                panel.axvspan(*axis.stamps(np.array(mark[:2])), color=color, alpha=0.3, linewidth=1)
    return axes


def plot_monitor(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the counts that `monitor` judged, after as many before them; and return the axes.

    A panel's table shows the total, unless it has been cut down to the rows of one series.
    """
    if not isinstance(table, pd.DataFrame) or "watched" not in table.attrs or table.empty:
        raise ValueError("plot_monitor takes the table that monitor returns, or some of its rows.")
    name, watched = None, table.attrs["watched"].events
    if "series" in table and (is_total := table["series"].isna()).any():
        table = table[is_total]
    elif "series" in table:
        name, *others = table["series"].unique()
        if others:
            raise ValueError("plot_monitor takes the rows of the total, or those of one series.")
    ax, events = axes_or_new(ax), watched[name]
    axis, cells = events.axis, events.record.cells
    starts, ends = (axis.offsets(name, table[name])[:, 0] for name in ("start", "end"))
    middles = (cells.lower[:, 0] + cells.upper[:, 0]) / 2
    earlier = np.flatnonzero(middles < starts[0])[-max(len(table), FEWEST_EARLIER) :]
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 4}
    ax.plot(
        axis.stamps(middles[earlier]), cells.counts[earlier], color="0.6", label="history", **dots
    )
    # Steps, with a break after each interval that a gap follows.
    x = axis.stamps(np.column_stack([starts, ends, ends]).ravel())
    is_joined = np.append(starts[1:] - ends[:-1] < 1e-6 * (ends - starts)[1:], False)
    mean, low, high = (
        np.column_stack([column, column, np.where(is_joined, column, np.nan)]).ravel()
        for column in table[["expected", "lower", "upper"]].to_numpy().T
    )
    ax.plot(x, mean, color="C0", linewidth=1.2, label="expected, with its 95% range")
    ax.fill_between(x, low, high, color="C0", alpha=0.18, linewidth=0)
    at, counts, alarms = axis.stamps((starts + ends) / 2), table["observed"], table["alarm"].values
    ax.plot(at, counts, color="0.15", label="observed", zorder=3, clip_on=False, **dots)
    if alarms.any():
        direction = table.attrs.get("direction", "both")
        label = "alarm" if direction == "both" else f"alarm for a {direction}"
        ring: dict[str, Any] = {"markerfacecolor": "none", "markersize": 8, "clip_on": False}
        ax.plot(at[alarms], counts[alarms], "o", color="C3", label=label, zorder=4, **ring)
    label_time(ax, axis, float(cells.lower[earlier[0], 0]))
    length = words.duration(axis, float(np.median(ends - starts)))
    ax.set(ylabel=f"events in {length}", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def plot_impact(result: xr.Dataset, *, ax: SeveralAxes | None = None) -> Sequence[Axes] | Array:
    """Plot the counts of an `impact` against those expected, and their cumulative difference.

    Many short intervals are summed. Returns the two axes.
    """
    if not isinstance(result, xr.Dataset) or "earlier_counts" not in result:
        raise ValueError("plot_impact takes the dataset that impact returns.")
    top, bottom = axes = axes_row(ax, 2, (8, 2.9), 1)
    observed, earlier = result["observed_counts"].values, result["earlier_counts"].values
    expected = result["expected_counts"].values.reshape(-1, len(observed))
    edges = result.indexes["interval"].append(pd.Index(result["interval_end"].to_index()[-1:]))
    excess = np.pad((np.nan_to_num(observed) - expected).cumsum(axis=1), [(0, 0), (1, 0)])
    draw_curve(bottom, _plain(edges), excess, 0.95, "excess, with its 95% band", "C3", median=True)
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.set_ylabel("observed less expected,\nsummed from the start")

    run = _run(edges, len(observed))
    sums = _summed(expected, run)
    steps = np.repeat(_plain(edges)[::run][: sums.shape[1] + 1], 2)[1:-1]
    draw_curve(top, steps, sums.repeat(2, 1), 0.95, "expected, with its 95% range", "C0", True)
    skipped = len(earlier) % run
    every = _plain(result.indexes["earlier"][skipped:].append(edges))[::run]
    counts = _summed(np.append(earlier[skipped:], observed), run)
    middles = every[0] + midpoints(every[: len(counts) + 1] - every[0])
    top.plot(middles, counts, ".-", color="0.15", linewidth=0.6, markersize=4, label="observed")
    top.set_ylabel(f"events in {_length(every[1] - every[0])}")
    for panel in axes:
        panel.axvline(_plain(edges)[0], color="0.5", linewidth=0.8, linestyle="--")
        panel.set_xlim(every[0], _plain(edges)[-1])
        panel.legend(
            frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1)
        )
        if isinstance(edges, pd.DatetimeIndex):
            _label_dates(panel)
    return axes


def _plain(times: pd.Index) -> Array:
    """Return the times on the events' own clock, without a zone."""
    return (times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times).to_numpy()


def _length(width: np.timedelta64 | float) -> str:
    if not isinstance(width, np.timedelta64):
        return f"an interval of {words.number(width)}"
    now, length = pd.Timestamp(2000, 1, 1), pd.Timedelta(width)
    if 28 <= length.days <= 31:
        return "a month"
    axis = make_axis((now, now + length), "day")
    return words.duration(axis, float(axis.lengths[0]))


def _run(edges: pd.Index, intervals: int) -> int:
    """Return how many intervals are summed, which makes whole days or weeks where there are
    many.
    """
    least = -(-intervals // MOST_SUMS)
    if least == 1 or not isinstance(edges, pd.DatetimeIndex):
        return least
    width = (edges[1:] - edges[:-1]).median()
    runs = [round(pd.Timedelta(days=days) / width) for days in (1, 7, 28)]
    return next((run for run in runs if least <= run <= intervals / 4), least)


def _summed(values: Array, run: int) -> Array:
    """Sum runs along the last axis, without a last run that is not whole."""
    whole = values.shape[-1] // run
    return values[..., : whole * run].reshape(*values.shape[:-1], whole, run).sum(axis=-1)


def _label_dates(ax: Axes) -> None:
    import matplotlib.dates as dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
