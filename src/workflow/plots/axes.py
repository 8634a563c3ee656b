"""This module holds what the plots share: axes, labels of time, credible bands and rugs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.time import clock

SeveralAxes: TypeAlias = Sequence[Axes] | Array
"""Several Matplotlib axes."""

# A rug has at most so many ticks, since more would merge into a solid bar.
RUG_EVENTS = 3000


def plain(text: object) -> str:
    """Escape the user's text, so that Matplotlib reads no formula in it and hides no legend
    entry.
    """
    text = str(text).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def axes_or_new(ax: Axes | SeveralAxes | None, size: tuple[float, float] = (8, 3.8)) -> Axes:
    """Return the user's axes, or new ones of this size in inches."""
    if ax is not None:
        return ax if isinstance(ax, Axes) else axes_row(ax, 1, size)[0]
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def axes_row(
    ax: Axes | SeveralAxes | None, number: int, size: tuple[float, float], most: int = 4
) -> Array:
    """Return `number` axes: the user's, or new ones of this `size`, with at most `most` in a
    row.
    """
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if len(given) != number:
            raise ValueError(f"ax must hold {number} axes, not {len(given)}.")
        return given
    import matplotlib.pyplot as plt

    rows = -(-number // most)
    columns = -(-number // rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(number)])


def label_time(ax: Axes, axis: Axis, start: float = 0.0) -> None:
    """Set the limits, ticks and label of the x axis."""
    import matplotlib.dates as dates

    ax.set_xlim(*axis.stamps(np.array([start, axis.lengths[0]])))
    if axis.dated:
        zone = axis.origin.tz if axis.origin else None
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        # A date's label takes about 0.6 inches.
        most = int(np.clip(1.6 * inches + 1, 5, 11))
        locator = dates.AutoDateLocator(tz=zone, minticks=max(2, most // 2 - 1), maxticks=most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        ax.set_xlabel(axis.zone or "")
        return
    is_labelled = axis.origin is not None and _label_calendar(ax, axis)
    if not is_labelled:
        name = "time within the period" if axis.folded else "time"
        ax.set_xlabel(plain(f"{name} ({axis.unit})" if axis.unit else name))


def _label_calendar(ax: Axes, axis: Axis) -> bool:
    """Label an axis that is folded by a day, week, month or year. Return whether it is such."""
    if axis.months in (1, 12):
        start = pd.Timestamp(
            2024, 1, 1
        )  # in a leap year, and a month of 31 days, so every tick exists
        dates = start + pd.to_timedelta([0, 4, 9, 14, 19, 24, 29], "D")
        stamps = dates if axis.months == 1 else pd.date_range(start, periods=12, freq="MS")
        names = stamps.day.astype(str) if axis.months == 1 else stamps.strftime("%b")
        ax.set_xticks(replace(axis, zone=None).offsets("ticks", stamps)[:, 0], names)
        ax.set_xlabel("day of the month" if axis.months == 1 else "time of year")
        return True
    days = round(axis.upper[0] * axis.tick / clock.DAY, 6)
    if days not in (1, 7):
        return False
    name, ticks, form = ("time of day", 4, "%H:%M") if days == 1 else ("day of the week", 7, "%a")
    offsets = np.linspace(0, axis.upper[0], ticks + 1)
    stamps = pd.date_range(axis.origin, axis.origin + days * clock.DAY, periods=ticks + 1)
    ax.set_xticks(offsets, stamps.strftime(form))
    ax.set_xlabel(f"{name} ({axis.zone})" if axis.zone else name)
    return True


def draw_curve(
    ax: Axes,
    x: Array,
    values: Array,
    prob: float | Sequence[float],
    label: str | None,
    color: ColorType | None,
    median: bool = False,
) -> None:
    """Draw the mean or `median` of values by (draw, x), and their bands."""
    probs = sorted((checks.probability("prob", p) for p in np.ravel(prob).tolist()), reverse=True)
    name = f"posterior {'median' if median else 'mean'}" if label is None else plain(label)
    middle = np.median(values, axis=0) if median else values.mean(axis=0)
    (line,) = ax.plot(x, middle, color=color, linewidth=1.8, label=name, zorder=3)
    for k, p in enumerate(probs):
        low, high = np.quantile(values, [(1 - p) / 2, (1 + p) / 2], axis=0)
        name = f"{100 * p:g}% band" if label is None else "_band"
        style: dict[str, Any] = {
            "color": line.get_color(),
            "alpha": min(0.16 + 0.1 * k, 0.5),
            "linewidth": 0,
        }
        ax.fill_between(x, low, high, label=name, **style)


def draw_rug(ax: Axes, x: Array) -> None:
    """Draw a tick at each of the sorted `x`; beyond `RUG_EVENTS`, at evenly spaced ranks."""
    x = x[:: max(1, -(-len(x) // RUG_EVENTS))]
    style: dict[str, Any] = {
        "color": "0.15",
        # The more ticks, the fainter each, so that their density still shows.
        "alpha": float(np.clip(150 / max(len(x), 1), 0.08, 0.7)),
    }
    ax.plot(
        x, np.full(len(x), 0.02), "|", transform=ax.get_xaxis_transform(), label="_data", **style
    )
