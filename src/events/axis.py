"""This module converts between the user's coordinates and offsets from the window's start.

The user may give numbers, datetimes, durations or degrees. Models only ever see the offsets.
"""

import datetime as dt
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array, Window, Zone
from pymc_intensity.events.checks import finite_numbers, is_number, positive_number, reject
from pymc_intensity.events.space.projection import Projection, longitude_first
from pymc_intensity.events.time import calendar, clock

AXIS_NAMES = ("x", "y", "z")
# These fields of `Axis` are saved only when they are set.
OPTIONAL_FIELDS = ("months", "exposed", "projection")


@dataclass(frozen=True)
class Axis:
    """The bounds of a window as numbers, and what those numbers mean to the user.

    For datetimes the numbers count `unit`s from `origin`. A folded axis runs from 0 to the period;
    its `origin` is a local wall-clock time, without a zone, at which a period starts, or for
    numbers `first` is such a time. Its `source` is the axis that was folded. A period of `months`
    follows the calendar, with room for each month at its longest. If `exposed`, rates are also
    per unit of an exposure that the user gave. With a `projection`, the numbers are kilometres, and
    the user's positions are degrees.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    unit: str | None = None
    origin: pd.Timestamp | None = None
    zone: str | None = None
    source: "Axis | None" = None
    first: float = 0.0
    months: int = 0
    exposed: bool = False
    projection: Projection | None = None

    @property
    def folded(self) -> bool:
        return self.source is not None

    @property
    def ndim(self) -> int:
        return len(self.lower)

    @property
    def lengths(self) -> Array:
        return np.subtract(self.upper, self.lower)

    @property
    def dated(self) -> bool:
        """Whether positions are shown as datetimes."""
        return self.origin is not None and not self.folded

    @property
    def tolerance(self) -> Array:
        """The distance along each dimension within which two positions differ by rounding error
        alone.
        """
        return 1e-12 * self.lengths + 2 * np.spacing(np.abs([self.lower, self.upper]).max(axis=0))

    @property
    def tick(self) -> pd.Timedelta:
        """The duration of one unit."""
        name = clock.unit_name(self.unit or "")
        if name is None:
            raise ValueError(
                f"Datetimes and durations need a unit of time, one of {', '.join(clock.UNITS)}; "
                f"the unit is {self.unit!r}."
            )
        return clock.UNITS[name]

    @property
    def window(self) -> tuple[Any, ...]:
        """The window in the user's terms: (start, end), or one such pair for each dimension."""
        if self.dated:
            return tuple(self.labels(np.array([0.0, self.upper[0]])))
        ends: Any = self.lower, self.upper
        if self.projection:
            ends = np.round(self.places(np.array([[0, 0], self.lengths])), 9).tolist()
        sides = tuple(zip(*ends, strict=True))
        return sides[0] if self.ndim == 1 else sides

    @property
    def window_text(self) -> str:
        """The window as text for messages and summaries."""
        if self.dated:
            return "{} to {}".format(*self.labels(np.array([0.0, self.upper[0]])).astype(str))
        if not self.projection:
            sides = zip(self.lower, self.upper, strict=True)
            return " by ".join(f"{_short(a, b - a)} to {_short(b, b - a)}" for a, b in sides)
        (west, east), (south, north) = self.window
        width, height = east - west, north - south
        east = east - 360 if west < 180 < east else east
        return (
            f"{_short(west, width)} to {_short(east, width)} by "
            f"{_short(south, height)} to {_short(north, height)} degrees"
        )

    def numbers(self, name: str, values: Any) -> Array:
        """Convert the user's positions to numbers on this axis.

        On a folded axis they are not wrapped into the period. `name` is the argument's name, for
        errors.
        """
        kind = clock.kind_of(values)
        if self.folded and kind == "datetimes":
            values, kind = _times_of_day(values)
        if kind == "durations":
            if self.dated:
                raise ValueError(f"{name} holds durations, but the events' times are datetimes.")
            return finite_numbers(name, pd.to_timedelta(np.ravel(values)) / self.tick)
        if kind == "numbers":
            if self.dated and np.size(values):
                raise ValueError(f"{name} holds numbers, but the events' times are datetimes.")
            values = longitude_first(values) if self.projection else values
            numbers = np.atleast_1d(finite_numbers(name, values))
            if self.projection and numbers.size and numbers.shape[-1] == 2:
                return self.projection.forward(name, numbers.reshape(-1, 2)).reshape(numbers.shape)
            return numbers
        if self.origin is None:
            raise ValueError(f"{name} holds datetimes or text, but the events are in numbers.")
        stamps = clock.in_zone(name, clock.datetimes(name, values), self.zone)
        if self.folded:
            stamps = stamps.tz_localize(None)
        if self.months:
            return calendar.laid_out(stamps, self.origin, self.months, self.tick)
        return np.asarray((stamps - self.origin) / self.tick, dtype=float)

    def offsets(self, name: str, values: Any) -> Array:
        """Convert the user's positions to offsets of shape (n, ndim), and check that they lie in
        the window.

        On a folded axis, positions outside the window are wrapped into it.
        """
        numbers = self.numbers(name, values)
        if self.ndim > 1 and numbers.shape == (self.ndim,):
            numbers = numbers[None]
        if numbers.size == 0 or (self.ndim == 1 and numbers.ndim == 1):
            numbers = numbers.reshape(-1, self.ndim)
        if numbers.shape[1:] != (self.ndim,):
            raise ValueError(
                f"{name} has shape {numbers.shape}, but the window has {self.ndim} "
                f"dimension{'s' if self.ndim > 1 else ''}: give one row for each point."
            )
        offsets, slack = numbers - self.lower, self.tolerance + (1e-6 if self.projection else 0.0)
        if getattr(values, "dtype", None) == np.float32 or _all_float32(values):
            slack = slack + np.spacing(np.abs(numbers).astype(np.float32)) / 2
        outside = (offsets < -slack) | (offsets > self.lengths + slack)
        if self.folded:
            return np.clip(np.where(outside, offsets % self.lengths, offsets), 0, self.lengths)
        if outside.any():
            shown = self.labels(offsets[:, 0]) if self.dated else numbers
            shown = self.places(offsets) if self.projection else shown
            shown = shown[:, 0] if self.ndim == 1 and not self.dated else shown
            reject(name, outside.any(axis=1), shown, f"outside the window {self.window_text}")
        return np.clip(offsets, 0, self.lengths)

    def span(self, name: str, value: Any) -> float:
        """Convert a number of units or a duration to a positive length on this axis."""
        length = value if is_number(value) else clock.duration(name, value) / self.tick
        return positive_number(name, length)

    def extended(self, until: Any) -> "Axis":
        """Return this time axis with its window extended to the later end `until`."""
        end = self.numbers("until", until)
        if end.shape != (1,) or not end[0] > self.upper[0]:
            raise ValueError(f"until must be one time after the window, {self.window_text}.")
        return replace(self, upper=(float(end[0]),))

    def labels(self, offsets: Array, axis: int = 0) -> Any:
        """Convert offsets along one dimension to the user's terms: numbers, or a DatetimeIndex."""
        if self.projection:
            return self.projection.backward(self.lower[axis] + offsets, axis)
        if not self.dated:
            return self.lower[axis] + offsets
        # Microseconds absorb the offsets' rounding error, and reach back before 1677.
        seconds = self.tick.total_seconds()
        per_second, step = (1e9, "ns") if self.upper[0] * seconds < 1 else (1e6, "us")
        steps = np.round(offsets * (seconds * per_second)).astype(np.int64)
        return self.origin + pd.TimedeltaIndex(steps.astype(f"m8[{step}]"))

    def places(self, points: Array) -> Array:
        """Convert (n, d) offsets in space to the user's coordinates."""
        return np.column_stack([self.labels(points[:, k], k) for k in range(self.ndim)])

    def along(self, axis: int, positions: Array) -> Array:
        """Convert the user's positions along one spatial dimension to offsets, which may lie
        outside the window.
        """
        return (
            self.projection.along(axis, positions) if self.projection else positions
        ) - self.lower[axis]

    def stamps(self, offsets: Array, axis: int = 0) -> Array:
        """Return the `labels` of offsets of any shape as a plain array, with datetimes in UTC and
        NaT for NaN.
        """
        if not self.dated:
            return self.labels(offsets, axis)
        labels = self.labels(np.nan_to_num(offsets).ravel())
        values = np.asarray(labels.tz_convert(None) if labels.tz else labels).reshape(offsets.shape)
        return np.where(np.isnan(offsets), np.array("NaT", values.dtype), values)

    def in_phase_with(self, other: "Axis") -> bool:
        """Return whether the periods of two axes with the same window start at the same phase.

        Axes that are not folded count as in phase.
        """
        if not (self.folded and other.folded) or self.months != other.months:
            return not (self.months or other.months)
        if self.origin is None or other.origin is None:
            shift = self.first - other.first
        else:
            shift = replace(self, zone=None).numbers("origin", other.origin)[0]
        return bool(abs(shift / self.upper[0] - round(shift / self.upper[0])) < 1e-9)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain values that a saved fit can hold."""
        origin = None if self.origin is None else self.origin.isoformat()
        saved = {**vars(self), "origin": origin, "source": self.source and self.source.to_dict()}
        saved["projection"] = self.projection and astuple(self.projection)
        return {key: value for key, value in saved.items() if key not in OPTIONAL_FIELDS or value}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """Rebuild an axis from the result of `to_dict`."""
        origin = saved["origin"] and pd.Timestamp(saved["origin"])
        if origin is not None and origin.tz is not None:
            origin = origin.tz_convert(saved["zone"])
        lower, upper = tuple(saved["lower"]), tuple(saved["upper"])
        source = saved["source"] and cls.from_dict(saved["source"])
        if "projection" in saved:
            saved = saved | {"projection": Projection(*saved["projection"])}
        return replace(cls(**saved), lower=lower, upper=upper, origin=origin, source=source)


def make_axis(window: Window, unit: str | None, zone: Zone | None = None) -> Axis:
    """Build the axis of a window: a pair of numbers, durations or datetimes, or one pair per
    dimension.
    """
    if unit is not None and not isinstance(unit, str):
        raise ValueError(f"unit must be text, such as 'hour', not {unit!r}.")
    shape = np.shape(np.asarray(window, dtype=object))
    if shape not in [(2,), (1, 2), (2, 2), (3, 2)]:
        raise ValueError(
            "window must be (start, end), or one such pair for each of up to 3 dimensions, "
            f"not {window!r}."
        )
    kind, origin, name = clock.kind_of(window), None, None
    if kind == "numbers":
        sides = finite_numbers("window", window).reshape(-1, 2)
    else:
        unit = clock.unit_name(unit or "day") or unit
        if kind == "datetimes":
            zone = zone or clock.datetimes("window", window).tz
            name = clock.zone_name(zone) if zone else None
            first = clock.datetimes("window", next(iter(window)))
            origin = clock.in_zone("window", first, name)[0]
        draft = Axis((0.0,), (1.0,), unit, origin, name)
        sides = np.concatenate([draft.numbers("window", end) for end in window])[None]
    shown = [window] if len(shape) == 1 else list(window)
    reject("window", sides[:, 1] <= sides[:, 0], shown, "reversed or empty")
    lower, upper = sides.T.tolist()
    return Axis(tuple(lower), tuple(upper), unit, origin, name)


def _all_float32(values: Any) -> bool:
    """Whether a list or a DataFrame holds single-precision numbers alone."""
    return isinstance(values, list | pd.DataFrame) and np.asarray(values).dtype == np.float32


def _times_of_day(values: Any) -> tuple[Any, Any]:
    """Read text such as "08:30" as durations since midnight, and return the values with their kind.

    Any other values are returned unchanged, as "datetimes".
    """
    try:
        times = [dt.time.fromisoformat(v.zfill(5)) for v in np.ravel(values) if ":" in v[:3]]
    except (TypeError, ValueError, IndexError):
        times = []
    if len(times) != np.size(values):
        return values, "datetimes"
    return [pd.Timedelta(time.isoformat()) for time in times], "durations"


def _short(value: float, length: float) -> str:
    """Format `value` to a precision of about a millionth of the window's `length`."""
    return f"{round(value, 6 - int(np.log10(length))):.15g}"
