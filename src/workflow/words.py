"""Write numbers, times and durations as a reader would say them."""

import numpy as np
import pandas as pd

from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.recurring import MONTHS

ADJECTIVES = {"day": "daily", "week": "weekly", "year": "yearly"}


def number(value: float, digits: int = 3) -> str:
    """Write a number to so many significant digits, with commas and without needless zeros."""
    rounded = float(f"{value:.{digits}g}")
    if 1000 <= abs(rounded) < 1e15:
        return f"{rounded:,.0f}"
    if 1e-9 < abs(rounded) < 1000:
        return np.format_float_positional(rounded, trim="-")
    return f"{rounded:g}"


def interval(middle: float, low: float, high: float, after: str = "") -> str:
    """Write a figure with its interval in brackets, to as many digits as that warrants."""
    digits = int(np.clip(2.3 + np.log10(abs(middle) / max(high - low, 1e-300) + 1e-9), 2, 4))
    return f"{number(middle, digits)}{after} ({number(low, digits)} to {number(high, digits)})"


def listing(items: list[str]) -> str:
    """Join the items as in "a, b and c"."""
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def some(names: list[str], most: int = 5) -> str:
    """Return a `listing` of the first names, which counts the rest if there are many."""
    if len(names) > most + 1:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return listing(names)


def rounded_duration(axis: Axis, length: float, digits: int = 2) -> tuple[float, str]:
    """Return a length as it is rounded for words, and those words.

    They name the largest unit of which it has two or more, or just one.
    """
    if clock.unit_name(axis.unit or "") is None:
        amount = float(f"{length:.{max(digits, 3)}g}")
        plain = "unit of time" if amount == 1 else "units of time"
        return amount, f"{number(amount, 15)} {axis.unit or plain}"
    fewest = {
        "year": 2,
        "month": 2.9,
        "week": np.inf,
        "day": 2,
        "hour": 2,
        "minute": 2,
        "second": 0,
    }
    if digits > 2:  # a month's length is not exact
        del fewest["month"]
    if not axis.dated:  # numbers stay in their own unit, unless they are many seconds or minutes
        longest = max(axis.tick, clock.DAY) if digits == 2 else axis.tick
        axis_unit = clock.unit_name(axis.unit or "")
        fewest = {
            name: 2
            for name, size in reversed(clock.UNITS.items())
            if size <= longest and (name == axis_unit or name not in ("month", "week"))
        }
    for name in fewest:
        unit = clock.UNITS[name] / axis.tick
        if abs(length / unit - 1) < (0.03 if digits == 2 else 1e-6):
            return unit, f"an {name}" if name == "hour" else f"a {name}"
        if length / unit >= fewest[name]:
            break
    amount = float(f"{length / unit:.{digits + (length / unit >= 10**digits)}g}")
    return amount * unit, f"{number(amount, 15)} {name}s"


def duration(axis: Axis, length: float, digits: int = 2) -> str:
    """Write a length of time, such as "3 weeks"."""
    return rounded_duration(axis, length, digits)[1]


def are_years(axis: Axis) -> bool:
    """Whether the numbers are years of the calendar, such as 1990.25."""
    return not axis.dated and axis.unit == "year" and not axis.folded and axis.lower[0] > 1000


def is_a_year(axis: Axis, period: float) -> bool:
    return are_years(axis) and abs(period - 1) < 0.05


def natural_unit(events: Events) -> tuple[float, str]:
    """Return a length in the events' unit, and its words, for telling a rate as the file would.

    Weekly or monthly counts are told per week or month, and rare dated events per month or year.
    """
    axis, record = events.axis, events.record
    if axis.exposed or not (are_years(axis) or (axis.dated and axis.unit == "day")):
        return 1.0, per_unit(axis)
    width = float(np.median(np.diff(record.cells.edges[0])))
    for name, longest in (("minute", "5h"), ("hour", "3D")):
        if record.length * axis.tick < pd.Timedelta(longest):
            return clock.UNITS[name] / axis.tick, f"per {name}"
    for name in ("day", "week", "month", "year"):
        length = clock.UNITS[name] / axis.tick
        is_the_interval = record.is_counts and 0.9 * length < width < 1.1 * length
        is_enough = record.mean_rate * length > 0.5 and name != "week" and axis.dated
        if record.is_counts and width > 1.1 * length:
            continue
        if is_enough or 6 * length > record.length or (is_the_interval and name != "day"):
            return length, f"per {name}"
    return length, "per year"


def per_period(axis: Axis, length: float) -> str:
    """Return an adjective with its space, such as "weekly ", or nothing if the length has none."""
    if axis.dated or clock.unit_name(axis.unit or ""):
        for name, adjective in {"hour": "hourly", "month": "monthly", **ADJECTIVES}.items():
            if abs(length * axis.tick / clock.UNITS[name] - 1) < 0.05:
                return f"{adjective} "
    return ""


def cycle(axis: Axis, period: str | float) -> str:
    """Name a cycle, as in "weekly cycle" or "cycle of 12.4 hours"."""
    if isinstance(period, str) or is_a_year(axis, period):
        return f"{ADJECTIVES.get(str(period), 'yearly')} cycle"
    return f"cycle of {duration(axis, period, 7)}"


def moment(axis: Axis, offset: float, fine: float) -> str:
    """Write a time, about as precisely as the length `fine`."""
    label = axis.labels(np.array([offset]))[0]
    if not axis.dated:
        return f"{round(label, 1 - int(np.floor(np.log10(fine)))):.12g}"
    length = fine * axis.tick
    if length >= 27 * clock.DAY and label.day == 1:
        return f"{label:%B %Y}"
    if length >= 0.9 * clock.DAY:
        return f"{label + pd.Timedelta(seconds=1):%Y-%m-%d}"
    if length >= pd.Timedelta(seconds=59):
        return f"{label + pd.Timedelta(milliseconds=1):%Y-%m-%d %H:%M}"
    return f"{label:%Y-%m-%d %H:%M:%S}" + (f"{label:.%f}" if length.total_seconds() < 0.99 else "")


def clock_name(axis: Axis) -> str:
    """Name the clock that the hours are on, such as "New York time"."""
    if axis.zone is None:
        return "as recorded"
    if "/" in axis.zone:
        return f"{axis.zone.rpartition('/')[2].replace('_', ' ')} time"
    return axis.zone


def stretch(axis: Axis, start: float, end: float) -> str:
    """Write a stretch of time with its preposition.

    "To" takes in the day, month or year that is named, and "until" does not.
    """
    first, last = axis.labels(np.array([start, end]))
    if axis.folded and axis.origin is not None:
        return _within_a_period(axis, start, end)
    if not axis.dated:
        if axis.unit == "year" and not axis.folded and first % 1 == last % 1 == 0:
            return _from_to("in", f"{first:.0f}", f"{last - 1:.0f}")
        if are_years(axis) and last - first > 0.08:
            months = round(12 * first), round(12 * last) - 1
            if months[0] % 12 == 0 and months[1] % 12 == 11:
                return _from_to("in", *(str(month // 12) for month in months))
            return _from_to("in", *(f"{MONTHS[month % 12]} {month // 12}" for month in months))
        fine = min(end - start, axis.lengths[0] / 10) / 100
        unit = None if axis.unit == "year" else clock.unit_name(axis.unit or "")
        opening = f"from {unit}" if unit else "from"
        return f"{opening} {moment(axis, start, fine)} until {moment(axis, end, fine)}"
    wall = pd.DatetimeIndex([first, last]).tz_localize(None).round("ms")
    # A window that opens or closes within a day is named by that day.
    if wall[1] - wall[0] > 3 * clock.DAY or 0.9 < (wall[1] - wall[0]) / clock.DAY < 1:
        opening = wall[0].floor("D") if start == 0 else wall[0]
        wall = pd.DatetimeIndex([opening, wall[1].ceil("D") if end >= axis.lengths[0] else wall[1]])
    # Counts of a few minutes each may start just off midnight.
    slack = min(pd.Timedelta(minutes=10), (wall[1] - wall[0]) / 100)
    wall = wall.round("D") if abs(wall - wall.round("D")).max() < slack else wall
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
    return f"{text} ({clock_name(axis)})" if axis.zone else text


def _within_a_period(axis: Axis, start: float, end: float) -> str:
    """Write a stretch within the period of events that were folded by the clock."""
    days, origin = round(axis.lengths[0] * axis.tick / clock.DAY, 6), axis.origin
    assert origin is not None
    if days in (1, 7):
        form, after = "%H:%M" if days == 1 else "%A %H:%M", f" ({clock_name(axis)})"
    elif axis.months == 12 and origin.month == 1:
        form, after, origin = "%d %B", "", origin.replace(year=2024)  # which has every day
    else:
        return f"from {start:.4g} until {end:.4g} {axis.unit}s into it"
    first, last = ((origin + at * axis.tick).round("min").strftime(form) for at in (start, end))
    return f"from {first} until {last}{after}"


def _from_to(preposition: str, first: str, last: str) -> str:
    return f"{preposition} {first}" if first == last else f"from {first} to {last}"
