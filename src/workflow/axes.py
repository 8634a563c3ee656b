"""Matplotlib axes that show a window in the user's own terms."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity.events import clock
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array


def plain(text: Any) -> str:
    """The user's text, such that Matplotlib reads no formula in it and hides no legend entry."""
    text = str(text).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def axes_or_new(ax: Any, size: tuple[float, float] = (8, 3.8)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def positions(axis: Axis, offsets: Array) -> Array:
    """Offsets as Matplotlib's x values."""
    labels = axis.labels(offsets)
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)  # Matplotlib reads datetime64 as UTC
    return np.asarray(labels)


def label_time(ax: Any, axis: Axis, end: float | None = None) -> None:
    """Set the limits, ticks and label of the x axis."""
    import matplotlib.dates as dates

    ax.set_xlim(*positions(axis, np.array([0, end or axis.lengths[0]])))
    if axis.dated:
        zone = axis.origin.tz if axis.origin else None
        locator = dates.AutoDateLocator(tz=zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        ax.set_xlabel(axis.zone or "")
    elif not (axis.origin is not None and _label_calendar(ax, axis)):
        name = "time within the period" if axis.folded else "time"
        ax.set_xlabel(plain(f"{name} ({axis.unit})" if axis.unit else name))


def _label_calendar(ax: Any, axis: Axis) -> bool:
    """Clock times or weekdays on an axis that is folded by a day or a week."""
    days = round(axis.upper[0] * axis.tick / clock.DAY, 6)
    if days not in (1, 7):
        return False
    name, ticks, form = ("time of day", 8, "%H:%M") if days == 1 else ("day of the week", 7, "%a")
    offsets = np.linspace(0, axis.upper[0], ticks + 1)
    stamps = pd.date_range(axis.origin, axis.origin + days * clock.DAY, periods=ticks + 1)
    ax.set_xticks(offsets, stamps.strftime(form))
    ax.set_xlabel(f"{name} ({axis.zone})" if axis.zone else name)
    return True
