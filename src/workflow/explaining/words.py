"""Numbers, times and durations as a reader would say them."""

import numpy as np
import pandas as pd

from pymc_intensity.events import clock
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e15 else f"{rounded:g}"


def estimate(draws: Array, after: str = "") -> str:
    """The median, with its 95% interval in brackets, to as many digits as that warrants."""
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    digits = int(np.clip(2.3 + np.log10(abs(middle) / max(high - low, 1e-300) + 1e-9), 2, 4))
    low, middle, high = (number(value, digits) for value in (low, middle, high))
    return f"{middle}{after} ({low} to {high})"


def rate(draws: Array, axis: Axis) -> str:
    return estimate(draws, f" {per_unit(axis)}")


def moment(axis: Axis, offset: float) -> str:
    """To about a five-hundredth of the window."""
    label, fine = axis.labels(np.array([offset]))[0], axis.lengths[0] / 500
    if not axis.dated:
        return f"{round(label, -int(np.floor(np.log10(fine)))):.12g}"
    days = fine * axis.tick / clock.DAY
    form = "%B %Y" if days > 8 else "%Y-%m-%d" if days > 0.15 else "%Y-%m-%d %H:%M"
    return f"{label:{form}{':%S' * (days < 2e-4)}}"


def duration(axis: Axis, length: float) -> str:
    if clock.unit_name(axis.unit or "") is None:
        plain = "unit of time" if length == 1 else "units of time"
        return f"{number(length)} {axis.unit or plain}"
    seconds = length * axis.tick.total_seconds()
    least = {"year": 2, "month": 2.9, "day": 2, "hour": 2, "minute": 2}
    sizes = {name: clock.UNITS[name].total_seconds() for name in least}
    name = next((name for name in least if seconds >= least[name] * sizes[name]), "second")
    return f"{number(seconds / sizes.get(name, 1), 2)} {name}s"


def phase(axis: Axis, cycle: str, at: float) -> str:
    """Where `at` lies in a cycle, with its preposition."""
    if cycle not in ("day", "week", "year"):
        return f"{duration(axis, at)} into each"
    stamp = pd.Timestamp(2024, 1, 1) + at * axis.tick  # a Monday, in a leap year
    forms = {"day": "around %H:%M", "week": "on %As", "year": "in %B"}
    return f"{stamp.round('15min'):{forms[cycle]}}"
