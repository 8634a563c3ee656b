"""Plot a panel: as small multiples, as a ranking of its series, or as a map of their regions."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.panels.panel import place_of
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.models.special_curves import PanelRates
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import (
    SeveralAxes,
    axes_or_new,
    axes_row,
    draw_curve,
    label_time,
    plain,
)
from pymc_intensity.workflow.summaries.panel_forecast import PanelFuture
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.summaries.subjects import frailties

# These limits are judgements of what reads well.
# The small multiples by default, the most that can be asked for, and the inches of each.
MOST_MULTIPLES = 12
MOST_ASKED = 60
MULTIPLE = (3.3, 2.0)
# A small multiple has at most so many dots, and its bands come from so many draws.
MOST_DOTS = 120
MOST_DRAWS = 400
# The most series that an axis names, and the most characters of a name.
MOST_NAMED = 40
LONGEST_NAME = 28
# A forecast is shown after so many of its own lengths, and after at least so many steps.
HISTORY = 3
FEWEST_EARLIER = 20
# Beyond this ratio of the highest value to the lowest, a scale is logarithmic.
WIDE = 20


def short_name(name: object) -> str:
    text = " ".join(str(name).split())
    return plain(text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…")


def shown_series(panel_rates: PanelRates, series: Any, ax: Axes | SeveralAxes | None) -> list[int]:
    """Return the indices of the series to show: by default, evenly from the largest to the
    smallest.
    """
    if series is not None:
        names = list(series) if isinstance(series, list | range | np.ndarray) else [series]
        checks.within_limit("The number of series in one figure", len(names), MOST_ASKED)
        return [place_of("series", name, panel_rates.names) for name in names]
    order = np.argsort(-panel_rates.cells[0].sum(axis=1), kind="stable")
    number = min(len(order), MOST_MULTIPLES if ax is None else np.size(np.array(ax, object)))
    return order[np.linspace(0, len(order) - 1, number).round().astype(int)].tolist()


def draw_multiples(
    fit: Fit,
    series: Any,
    ax: Axes | SeveralAxes | None,
    prob: float | Sequence[float],
    future: PanelFuture | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Draw each series's fit over its observed rates; with a `future`, only their last stretch."""
    panel_rates, draws, axis = fit.panel_rates, fit.draws(MOST_DRAWS), fit.events.axis
    places, (counts, exposure), steps = (
        shown_series(panel_rates, series, ax),
        panel_rates.cells,
        panel_rates.jumps,
    )
    start = 0.0
    if future is not None:
        start = steps[-1] - HISTORY * (future.horizon.end - future.horizon.start)
        start = steps[min(steps.searchsorted(start), max(len(steps) - 1 - FEWEST_EARLIER, 0))]
    edges = _coarse_edges(fit, steps[steps >= start])
    firsts, x = locate(steps, edges[:-1] + 1e-9 * steps[-1]), axis.stamps(midpoints(edges))
    axes = axes_row(ax, len(places), MULTIPLE, 3)
    for panel, s in zip(axes, places, strict=True):
        # Where nothing was observed, the plain mean of the rate.
        summed_exposure, widths = np.add.reduceat(exposure[s], firsts), np.diff(steps)
        is_blind = summed_exposure[locate(edges, midpoints(steps))] == 0
        weights = np.where(is_blind, widths, exposure[s])
        rates = np.add.reduceat(panel_rates.step_rates(draws, s) * weights, firsts, axis=1)
        rates /= np.add.reduceat(weights, firsts)
        draw_curve(panel, x, rates, np.max(prob), "_fit", "C0", median=True)
        panel.lines[-1].set_linewidth(1.1)
        observed = np.add.reduceat(counts[s], firsts) / np.where(
            summed_exposure > 0, summed_exposure, np.nan
        )
        panel.plot(x, observed, ".", color="0.2", markersize=2.5, zorder=4, clip_on=False)
        top = np.nanmax(
            [*observed, *np.quantile(rates[:, summed_exposure > 0], 0.9, axis=0), 1e-300]
        )
        if future is not None and rng is not None:
            top = max(top, _draw_future(panel, future, s, prob, rng))
        label_time(panel, future.horizon.axis if future else axis, start)
        panel.set(xlabel="", ylim=(0, 1.08 * top))
        panel.tick_params(labelsize="small")
        panel.xaxis.get_offset_text().set_fontsize("small")
        panel.set_title(short_name(panel_rates.names[s]), loc="left", fontsize="medium")
    label = f"events {per_unit(axis)}"
    if len(edges) < np.sum(steps >= start):
        label += f", over {words.duration(axis, float(np.median(np.diff(edges))))} at a time"
    if ax is None:
        axes[0].figure.supylabel(plain(label), fontsize="medium")
    else:
        axes[0].set_ylabel(plain(label.partition(",")[0]), fontsize="small")
    return axes


def _coarse_edges(fit: Fit, steps: Array) -> Array:
    """Return some of the steps' edges, so that a small plot has few enough dots."""
    if len(steps) <= MOST_DOTS + 1:
        return steps
    step = round_step(fit.events.axis, (steps[-1] - steps[0]) / MOST_DOTS)
    inner = Pieces.of(fit.events, step).edges
    inner = steps[np.minimum(steps.searchsorted(inner * (1 - 1e-12)), len(steps) - 1)]
    return np.unique([steps[0], *inner[inner > steps[0]]])


def _draw_future(
    ax: Axes, future: PanelFuture, s: int, prob: float | Sequence[float], rng: np.random.Generator
) -> float:
    """Draw the rates that future counts would show. Return how high the axes must reach."""
    horizon = future.horizon
    edges = horizon.edges(horizon.every)
    rates = future.counts_of(s, edges, rng) / future.exposures[s].between(edges).clip(1e-300)
    x = horizon.axis.stamps(np.repeat(edges, 2)[1:-1])
    draw_curve(ax, x, np.repeat(rates, 2, axis=1), prob, "_forecast", "C1", median=True)
    ax.lines[-1].set_linewidth(1.1)
    return float(np.quantile(rates, 0.975, axis=0).max())


def plot_ranking(
    idata: Result, term: str | None = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot a panel's series in the order of their mean rates, with intervals; return the axes.

    Crosses are the raw rates, so the plot shows how far pooling moved each. With a `term`, the
    series are ranked by its rate ratio instead. Beyond 40 series, only the ends are named.
    The subjects of `recurrent` are ranked by their frailties.
    """
    fit = Fit.read(idata)
    if not (fit.is_panel or fit.spells):
        raise ValueError("plot_ranking needs the fit of a panel.")
    values, label, line = _ranked_quantity(fit, term)
    labels = fit.panel_rates.names if fit.spells is None else fit.spells.names.tolist()
    tail = (1 - checks.probability("prob", prob)) / 2
    low, middle, high = np.quantile(values, [tail, 0.5, 1 - tail], axis=0)
    order, ranks = np.argsort(-middle), np.arange(1, len(middle) + 1)
    is_many = len(order) > MOST_NAMED
    ax = axes_or_new(ax, (7, ranking_height(len(order))))
    ax.hlines(ranks, low[order], high[order], "C0", linewidth=0.6 if is_many else 1.4, alpha=0.6)
    dots = "." if is_many else "o"
    ax.plot(middle[order], ranks, dots, markersize=4, label=f"median, with its {prob:.0%} interval")
    ax.axvline(line, color="0.5", linewidth=0.8, linestyle="--", label="all series")
    if high.max() > WIDE * np.min(middle):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: words.number(x)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    if term is None and fit.is_panel:
        counts, exposure = (table.sum(axis=1) for table in fit.panel_rates.cells)
        raw = (counts / np.where(exposure > 0, exposure, np.nan))[order]
        ax.plot(raw, ranks, "x", color="0.25", markersize=2 if is_many else 4, label="observed")
    names = [short_name(labels[s]) for s in order]
    if is_many:
        ax.set_ylabel("rank")
        ends = (["highest:", *names[:3]], 1, "top"), (["lowest:", *names[-3:]], 0, "bottom")
        for lines, height, side in ends:
            ax.text(1.02, height, "\n".join(lines), transform=ax.transAxes, va=side, size="small")
    else:
        ax.set_yticks(ranks, names, fontsize="small")
    ax.set(xlabel=plain(label), ylim=(len(order) * 1.01 + 0.6, 0.4 - 0.01 * len(order)))
    columns = 3 if ax.bbox.width > 4.5 * ax.figure.dpi else 1
    ax.legend(
        frameon=False, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return ax


def ranking_height(series: int) -> float:
    return 4.5 if series > MOST_NAMED else 1.3 + 0.2 * series


def _ranked_quantity(fit: Fit, term: str | None) -> tuple[Array, str, float]:
    """Return the quantity by (draw, series), its name, and its value for all series together."""
    if fit.spells is not None:
        if term is not None or not fit.subject_rates("plot_ranking").has_frailty:
            raise ValueError(
                "Subjects are ranked by their frailties, which need frailty=True and no term."
            )
        return (
            frailties(fit),
            "frailty: the rate over that of a typical subject with the same covariates",
            1.0,
        )
    if term is None:
        values, record = fit.draws(names=("mean_rate",))["mean_rate"], fit.events.record
        return values, f"mean rate, events {per_unit(fit.events.axis)}", record.mean_rate
    shared = fit.curve.coefficients(fit.draws())
    if term not in shared:
        raise ValueError(f"term must be one of this fit's, {list(shared)}, not {term!r}.")
    values = fit.draws(names=("coefficients",))["coefficients"][:, :, list(shared).index(term)]
    return np.exp(values), f"rate ratio per unit of {term}", float(np.exp(np.median(shared[term])))


def draw_regions(
    ax: Axes | None,
    panel_rates: PanelRates,
    values: Array,
    label: str,
    cmap: Colormap | str,
    top: float | None,
) -> Axes:
    """Draw each region in the colour of its series's value."""
    if (borders := panel_rates.borders) is None:
        raise ValueError(
            "A map of a panel needs the regions' polygons: fit it with neighbours= as polygons by "
            "name. plot_ranking shows the series without them."
        )
    west, south, east, north = shapely.total_bounds(borders)
    are_degrees = max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) < 85
    aspect = 1 / np.cos(np.radians((south + north) / 2)) if are_degrees else 1.0
    shape = np.sqrt(np.clip((east - west) / (north - south) / aspect, 0.5, 3))
    ax = axes_or_new(ax, (4.4 * shape + 1.2, 4.4 / shape + 0.6))
    is_wide = top is None and values.max() > WIDE * values.min() > 0
    norm = LogNorm() if is_wide else Normalize(0 if top else None, top)
    patches = [PathPatch(_outline(border)) for border in borders]
    regions = PatchCollection(patches, array=values, cmap=cmap, norm=norm, ec="0.4", lw=0.3)
    ax.add_collection(regions)
    ax.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
    ax.set_axis_off()
    bar = ax.figure.colorbar(regions, cax=ax.inset_axes((1.03, 0, 0.03, 1)))
    ax.set_title(plain(textwrap.fill(label, 50)), loc="left", fontsize="medium")
    if is_wide:
        bar.set_ticks(LogLocator(subs=(1, 3)))
        bar.formatter = FuncFormatter(lambda x, _: words.number(x))
    return ax


def _outline(border: shapely.Geometry) -> Path:
    parts = shapely.get_parts(shapely.normalize(border))  # whose holes then run backward
    rings = [Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(parts)]
    return Path.make_compound_path(*rings)


def draw_scores(ax: Axes | None, fit: Fit, scores: Array) -> Axes:
    """Draw the residuals' normal scores as colours, by series and time."""
    axis, number = fit.events.axis, len(scores)
    ax = axes_or_new(ax, (8, ranking_height(number)))
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4, "rasterized": True}
    mesh = ax.pcolormesh(
        axis.stamps(fit.panel_rates.jumps), np.arange(number + 1) + 0.5, scores, **style
    )
    ax.figure.colorbar(mesh, ax=ax, label="residual, as a normal score")
    if number > MOST_NAMED:
        ax.set_ylabel("series")
    else:
        ax.set_yticks(
            np.arange(number) + 1, list(map(short_name, fit.panel_rates.names)), fontsize="small"
        )
    ax.invert_yaxis()
    label_time(ax, axis)
    return ax
