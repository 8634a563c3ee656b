"""Plot the whole record and its forecast, in sums that are coarse enough to read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.time import clock
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time
from pymc_intensity.workflow.plots.curves import finish_time_plot
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step

# A sum should hold about so many events, and there should be between the next two numbers of sums.
# These are judgements of what reads well.
EVENTS_PER_SUM = 8
FEWEST_SUMS = 25
MOST_SUMS = 350
# A cycle is summed over only if it repeats at least so often.
FEWEST_PERIODS = 16
MARK_COLORS = {"unusual": "C4", "incomplete": "C5"}
# A peak of so many times the usual rate would leave the rest too little height.
FLATTENING = 4
# A mark stands at most so many times as high as the highest sum. A triangle shows one beyond.
HIGHEST_MARK = 1.3


class Marked(NamedTuple):
    """A stretch with its count and the one expected, and its `kind` in the legend."""

    start: float
    end: float
    events: float
    expected: float
    kind: str


def _step(fit: Fit) -> str | float:
    """Return the length of a sum, in whole periods of any cycle that repeats too often to be
    seen.
    """
    axis, record = fit.events.axis, fit.events.record
    least = record.length / np.clip(record.n_events / EVENTS_PER_SUM, FEWEST_SUMS, MOST_SUMS)
    periods = [
        profile.period for profile in fit.curve.profiles(fit.draws(1)).values() if profile.period
    ]
    blurred = [p for p in periods if p < min(6 * least, record.length / FEWEST_PERIODS)]
    if blurred and axis.dated:
        days = max(blurred) * (axis.tick / clock.DAY)
        least = max(least, max(blurred) * (0.99 if days > 300 else 1))
    elif blurred:
        return max(blurred) * float(np.ceil(least / max(blurred)))
    return round_step(axis, least)


def _without_slivers(edges: Array) -> Array:
    """Join a short first or last piece to its neighbour, since its rate would be erratic."""
    widths, kept = np.diff(edges), np.ones(len(edges), bool)
    if len(widths) > 2:
        kept[[1, -2]] = widths[[0, -1]] > 0.6 * np.median(widths)
    return edges[kept]


def _places(edges: Array) -> Array:
    """Return the pieces' middles, and both ends."""
    return np.concatenate([edges[:1], midpoints(edges), edges[-1:]])


def _padded(values: Array) -> Array:
    return np.pad(values, [(0, 0), (1, 1)], "edge")


def draw_overview(
    ax: Axes | None,
    fit: Fit,
    future: Future | None,
    levels: Sequence[tuple[float, float, float]] = (),
    marked: Sequence[Marked] = (),
) -> Axes:
    """Draw the sums, the fit, any forecast, and the `marked` stretches.

    `levels` are the start, the end and the rate of each stretch that a sentence names.
    """
    ax, events, axis = axes_or_new(ax), fit.events, fit.events.axis
    pieces = Pieces(events, _without_slivers(Pieces.of(events, _step(fit)).edges))
    widths = np.diff(pieces.edges)
    length, unit = words.natural_unit(events)
    watched = np.where(pieces.exposure > 0, pieces.exposure / length, np.nan)
    rates = pieces.expected(fit) / watched
    draw_curve(
        ax, axis.stamps(_places(pieces.edges)), _padded(rates), 0.95, "fit, with its 95% band", "C0"
    )
    ax.lines[-1].set_linewidth(1.3)
    name = f"observed, over {words.duration(axis, float(np.median(widths)))} at a time"
    observed, x = pieces.counts / watched, axis.stamps(midpoints(pieces.edges))
    ax.plot(x, observed, ".", color="0.15", markersize=4, label=name, zorder=4)
    for k, (start, end, rate) in enumerate(levels):
        name = "_level" if k else "mean, as in the answer"
        ax.plot(
            axis.stamps(np.array([start, end])),
            [length * rate] * 2,
            color="C3",
            linewidth=1.2,
            label=name,
            zorder=5,
        )
    top = np.nanmax([observed, np.quantile(rates, 0.975, axis=0)])
    top = max(top, _draw_marks(ax, fit, marked, top))
    if future is not None:
        top = max(top, _draw_future(ax, future, float(np.median(widths)), top))
    finish_time_plot(ax, events, f"events {unit}")
    label_time(ax, future.axis if future else axis)
    usual = np.nanquantile(observed, 0.8)
    if top > FLATTENING * usual > 0:
        ax.set_yscale("symlog", linthresh=float(f"{usual:.1g}"), linscale=1.5)
        ax.set_ylabel(f"{ax.get_ylabel()}\n(logarithmic above {words.number(usual, 1)})")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: words.number(y)))
    ax.set_ylim(0, 1.05 * top)
    columns = 2 if ax.bbox.width > 4.5 * ax.figure.dpi else 1  # as on a phone
    ax.legend(
        frameon=False, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return ax


def _draw_marks(ax: Axes, fit: Fit, marked: Sequence[Marked], top: float) -> float:
    """Mark each stretch at its own rate. Return how high the axes must reach, within reason."""
    axis, record, named, highest = fit.events.axis, fit.events.record, set[str](), 0.0
    for start, end, count, expected, kind in marked:
        watched = record.exposure_between(np.array([start, end]))[0]
        if not watched:  # it was left out of the fit
            watched = (end - start) * record.exposure.values[record.exposure.values > 0][-1]
        watched /= words.natural_unit(fit.events)[0]
        rate, color = min(count / watched, HIGHEST_MARK * top), MARK_COLORS[kind]
        ax.axvspan(*axis.stamps(np.array([start, end])), color=color, alpha=0.15, linewidth=0.8)
        x = axis.stamps(np.array([(start + end) / 2]))
        usual = min(expected / watched, HIGHEST_MARK * top)
        ax.plot(x.repeat(2), [usual, rate], color=color, linewidth=1, marker="_", markevery=[0])
        ax.plot(
            x,
            [rate],
            "o" if rate == count / watched else "^",
            color=color,
            markerfacecolor="none",
            label="_mark" if kind in named else f"{kind}, with a line from its expected rate",
            zorder=6,
            clip_on=False,
        )
        named.add(kind)
        highest = max(highest, rate, usual)
    return highest


def _draw_future(ax: Axes, future: Future, width: float, top: float) -> float:
    """Draw the forecast in sums like the record's. Return how high the axes must reach."""
    number = max(round((future.end - future.start) / width), 1)
    edges = np.linspace(future.start, future.end, number + 1)
    if future.axis.dated and number > 1 and width * future.axis.tick < 27 * clock.DAY:
        edges = _without_slivers(
            np.append(np.arange(future.start, future.end - 1e-6 * width, width), future.end)
        )
    expected, fit = future.expected(edges), future.fit
    counts = fit.curve.drawn_counts(fit.draws(), edges, expected, np.random.default_rng(0))[0]
    exposure = future.exposed.between(edges) / words.natural_unit(fit.events)[0]
    x = future.axis.stamps(_places(edges))
    low, high = _padded(np.quantile(counts, [0.025, 0.975], axis=0) / exposure)
    (middle,) = _padded(np.median(expected, axis=0, keepdims=True) / exposure)
    ax.plot(x, middle, color="C1", linewidth=1.5, label="forecast, with the 95% range of the sums")
    ax.fill_between(x, low, high, color="C1", alpha=0.2, linewidth=0)
    ax.axvline(x[0], color="0.5", linewidth=0.8)
    return float(max(middle.max(), min(high.max(), 1.5 * top)))
