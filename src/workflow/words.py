"""Numbers, times and durations as a reader would say them."""

import numpy as np
import pandas as pd

from pymc_intensity.events import clock
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array

ADJECTIVES = {"day": "daily", "week": "weekly", "year": "yearly"}


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    if 1000 <= abs(rounded) < 1e15:
        return f"{rounded:,.0f}"
    if 1e-9 < abs(rounded) < 1000:
        return np.format_float_positional(rounded, trim="-")
    return f"{rounded:g}"


def interval(middle: float, low: float, high: float, after: str = "") -> str:
    """A figure with its interval in brackets, to as many digits as that warrants."""
    digits = int(np.clip(2.3 + np.log10(abs(middle) / max(high - low, 1e-300) + 1e-9), 2, 4))
    return f"{number(middle, digits)}{after} ({number(low, digits)} to {number(high, digits)})"


def listing(items: list[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def duration(axis: Axis, length: float, digits: int = 2) -> str:
    """In the largest unit of which it has two or more, or exactly one."""
    if clock.unit_name(axis.unit or "") is None:
        plain = "unit of time" if length == 1 else "units of time"
        return f"{number(length, max(digits, 3))} {axis.unit or plain}"
    seconds = length * axis.tick.total_seconds()
    least = {"year": 2, "month": 2.9, "day": 2, "hour": 2, "minute": 2, "second": 0}
    if digits > 2:  # a month's length is not exact
        del least["month"]
    for name, fewest in least.items():
        amount = seconds / clock.UNITS[name].total_seconds()
        if abs(amount - 1) < 0.5 * 10.0**-digits:
            return f"an {name}" if name == "hour" else f"a {name}"
        if amount >= fewest:
            break
    return f"{number(amount, digits + (amount >= 10**digits))} {name}s"


def cycle(axis: Axis, period: str | float) -> str:
    if isinstance(period, str):
        return f"{ADJECTIVES[period]} cycle"
    return f"cycle of {duration(axis, period, 7)}"


def moment(axis: Axis, offset: float, fine: float) -> str:
    """To about the length `fine`."""
    label = axis.labels(np.array([offset]))[0]
    if not axis.dated:
        return f"{round(label, 1 - int(np.floor(np.log10(fine)))):.12g}"
    length = fine * axis.tick
    if length >= 0.9 * clock.DAY:
        return f"{label + pd.Timedelta(seconds=1):%Y-%m-%d}"
    if length >= pd.Timedelta(seconds=59):
        return f"{label + pd.Timedelta(milliseconds=1):%Y-%m-%d %H:%M}"
    return f"{label:%Y-%m-%d %H:%M:%S}" + (f"{label:.%f}" if length.total_seconds() < 0.99 else "")


def clock_name(axis: Axis) -> str:
    """Whose hours they are."""
    if axis.zone is None:
        return "as recorded"
    if "/" in axis.zone:
        return f"{axis.zone.rpartition('/')[2].replace('_', ' ')} time"
    return axis.zone


def stretch(axis: Axis, start: float, end: float) -> str:
    """With its preposition. "To" takes in the day, month or year named, and "until" does not."""
    first, last = axis.labels(np.array([start, end]))
    if not axis.dated:
        if axis.unit == "year" and not axis.folded and first % 1 == last % 1 == 0:
            return _from_to("in", f"{first:.0f}", f"{last - 1:.0f}")
        fine = min(end - start, axis.lengths[0] / 100)
        return f"from {moment(axis, start, fine)} until {moment(axis, end, fine)}"
    wall = pd.DatetimeIndex([first, last]).tz_localize(None).round("ms")
    if (wall == wall.normalize()).all():
        whole_months = (wall.day == 1).all()
        form = "%Y-%m-%d"
        if whole_months:
            form = "%Y" if (wall.month == 1).all() else "%B %Y"
        names = wall[0].strftime(form), (wall[1] - clock.DAY).strftime(form)
        return _from_to("in" if whole_months else "on", *names)
    fine = min((end - start) / 30, pd.Timedelta(minutes=1) / axis.tick)
    if (wall == wall.floor("min")).all():
        fine = pd.Timedelta(minutes=1) / axis.tick
    text = f"from {moment(axis, start, fine)} until {moment(axis, end, fine)}"
    return f"{text} {clock_name(axis)}" if axis.zone else text


def _from_to(preposition: str, first: str, last: str) -> str:
    return f"{preposition} {first}" if first == last else f"from {first} to {last}"
