"""Evaluate the expressions of a formula, from the covariates and the calendar.

An expression is a list that JSON can hold: a kind, and what that kind takes. It is only ever
looked up in the tables here, so that no formula runs as code.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import AXIS_NAMES, Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.time import holidays
from pymc_intensity.models.covariate_rules import CALENDAR

Expression: TypeAlias = list[Any]
# An expression is [NAME, a covariate], [VALUE, a constant], or [an operator or function,
# *arguments].
NAME = "name"
VALUE = "value"
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    **COMPARISONS,
}
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "I": np.asarray,
}
FUNCTIONS = (*TRANSFORMS, "C", *CALENDAR)


@dataclass(frozen=True, eq=False)
class Sites:
    """The places at which terms are evaluated: (n, d) `points`, in time the middles of `edges`.

    If only some were `observed`, the covariates at the others decide nothing. Terms that were made
    for a panel count the time from its start, which is `lead` before that of the axis.
    """

    axis: Axis
    points: Array
    covariates: Covariates | None
    edges: Array | None = None
    observed: Array | None = None
    lead: float = 0.0
    subjects: Array | None = None
    """Where the sites are spells, the name of each one's subject."""

    @classmethod
    def between(
        cls, axis: Axis, edges: Array, covariates: Covariates | None, observed: Array | None = None
    ) -> Self:
        """Return the sites that are the intervals between `edges`."""
        return cls(axis, midpoints(edges)[:, None], covariates, edges, observed)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def elapsed(self) -> Array:
        """Each site's time, as the terms count it."""
        return self.points[:, 0] + self.lead

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The covariates' values at each site, and in space also its coordinates."""
        frame = pd.DataFrame(index=range(len(self)))
        if (table := self.covariates) is not None:
            rows = table.rows_at(self.points, self.axis.tolerance)
            frame = table.frame(filled=True).iloc[rows].reset_index(drop=True)
        if self.axis.ndim > 1:
            places = dict(zip(AXIS_NAMES, self.axis.places(self.points).T, strict=False))
            frame = frame.assign(**{name: x for name, x in places.items() if name not in frame})
        return frame

    @cached_property
    def wall(self) -> pd.DatetimeIndex:
        """Each site's time on the wall clock, without a time zone."""
        return self.axis.labels(self.points[:, 0]).tz_localize(None)

    @cached_property
    def days_wide(self) -> Array:
        """Each interval's length in days."""
        assert self.edges is not None
        return np.diff(self.edges) * (self.axis.tick / pd.Timedelta(days=1))

    @property
    def are_days_or_shorter(self) -> bool:
        """Whether the usual interval is at most a day, which a clock change may lengthen."""
        return bool(np.median(self.days_wide) < 1.1)

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """All the calendar days that the intervals touch."""
        assert self.edges is not None
        ends = self.axis.labels(self.edges[[0, -1]]).tz_localize(None)
        return pd.date_range(ends[0].normalize(), ends[1].normalize() + pd.Timedelta(days=1))

    def day_shares(self) -> sparse.csr_array:
        """Return, by (interval, one of the `days`), the share of the interval that lies in the day.

        An interval of about a day or less counts wholly for the day of its middle.
        """
        middles = np.asarray((self.wall - self.days[0]) / pd.Timedelta(days=1))
        middle_day = np.floor(middles + 1e-9)  # a date that was rounded to the nearest is midnight
        is_brief, halves = self.days_wide < 1.1, self.days_wide / 2
        low = np.where(is_brief, middle_day, np.maximum(middles - halves, 0))
        high = np.where(is_brief, middle_day + 1, np.minimum(middles + halves, len(self.days)))
        numbers = (np.ceil(high) - np.floor(low)).astype(int)
        starts, owners = np.append(0, np.cumsum(numbers)), np.repeat(np.arange(len(self)), numbers)
        days = np.floor(low).astype(int)[owners] + np.arange(len(owners)) - starts[owners]
        overlap = np.minimum(days + 1, high[owners]) - np.maximum(days, low[owners])
        shares = overlap / (high - low)[owners]
        return sparse.csr_array((shares, days, starts), (len(self), len(self.days)))


def text_of(expression: Expression) -> str:
    """Write an expression as it would stand in a formula."""
    kind, *parts = expression
    if kind in (NAME, VALUE):
        return parts[0] if kind == NAME else repr(parts[0])
    if kind in OPERATORS:
        sides = (f"({text_of(p)})" if p[0] in OPERATORS else text_of(p) for p in parts)
        return f" {kind} ".join(sides)
    return f"{kind}({', '.join(map(text_of, parts))})"


def uses_calendar(expression: Expression) -> bool:
    """Say whether an expression needs dates."""
    kind, *parts = expression
    if kind in (*CALENDAR, "day_of_month"):
        return True
    return kind not in (NAME, VALUE) and any(map(uses_calendar, parts))


def uses_names(expression: Expression) -> bool:
    """Say whether an expression needs any of the events' covariates."""
    kind, *parts = expression
    return kind == NAME or (kind != VALUE and any(map(uses_names, parts)))


def evaluate(expression: Expression, sites: Sites) -> Array | pd.Categorical:
    """Return an expression's value at each site, as finite numbers or as categories.

    A site that was not observed gets a harmless value if its own would be missing or new.
    """
    with np.errstate(all="ignore"):
        values = _value(expression, sites)
    observed = np.ones(len(sites), bool) if sites.observed is None else sites.observed
    if isinstance(values, pd.Categorical):
        observed_codes = np.unique(values.codes[observed])
        codes = np.where(np.isin(values.codes, observed_codes), values.codes, observed_codes[0])
        return pd.Categorical.from_codes(codes, values.categories)
    numbers = np.broadcast_to(_numbers(values, expression), len(sites))
    if (bad := ~np.isfinite(numbers) & observed).any():
        point = (
            sites.points[bad.argmax()] if sites.edges is None else sites.edges[bad.argmax() :][:1]
        )
        where = ", ".join(str(sites.axis.labels(point[k : k + 1], k)[0]) for k in range(len(point)))
        if sites.subjects is not None:
            where = f"the subject {sites.subjects[bad.argmax()].item()!r}"
        raise ValueError(
            f"{text_of(expression)} is not a finite number everywhere; first at {where}."
        )
    finite = np.isfinite(numbers)
    return numbers if finite.all() else np.where(finite, numbers, np.median(numbers[observed]))


def as_categories(values: Array | pd.Categorical) -> pd.Categorical:
    """Return the values as categories. Numbers become categories named by their digits."""
    if isinstance(values, pd.Categorical):
        return values
    return pd.Categorical(values).rename_categories(lambda x: f"{x:.15g}")


def codes_of(expression: Expression, levels: list[str], sites: Sites) -> Array:
    """Return each site's index among the fit's `levels`, or raise if its category is new."""
    values = as_categories(evaluate(expression, sites))
    codes = pd.Index(levels).get_indexer(values.categories)[values.codes]
    if (codes < 0).any():
        raise ValueError(
            f"{text_of(expression)} has the category {values[(codes < 0).argmax()]!r}, which the "
            f"fit has not seen; it knows {', '.join(map(repr, levels))}."
        )
    return codes


def _numbers(values: Any, expression: Expression) -> Array:
    if isinstance(values, pd.Categorical | str) or values is None:
        raise ValueError(f"{text_of(expression)} needs numbers, and is given categories or text.")
    return np.asarray(values, float)


def _value(expression: Expression, sites: Sites) -> Any:
    """Evaluate an expression recursively, without the checks that `evaluate` adds."""
    kind, *parts = expression
    if kind == VALUE:
        return parts[0]
    if kind == NAME:
        if parts[0] not in sites.frame:
            known = ", ".join(map(repr, sites.frame)) or "none"
            raise ValueError(
                f"The model needs the covariate {parts[0]!r}, and those given in covariates= are: "
                f"{known}."
            )
        return sites.frame[parts[0]].values
    values = [_value(part, sites) for part in parts]
    if kind in CALENDAR:
        return _calendar(kind, values, sites)
    if kind in ("==", "!=") and any(isinstance(v, pd.Categorical | str) for v in values):
        return OPERATORS[kind](*(np.asarray(v).astype(str) for v in values))
    if len(values) != 1 + (kind in OPERATORS) or kind not in (*OPERATORS, *FUNCTIONS):
        raise ValueError(f"{text_of(expression)} is not understood: a function takes one argument.")
    if kind == "C":
        return as_categories(evaluate(parts[0], sites))
    return (OPERATORS | TRANSFORMS)[kind](*(_numbers(v, expression) for v in values))


def _calendar(kind: str, place: list[Any], sites: Sites) -> Array:
    """Return the share of each interval that falls on the days which a calendar function marks.

    `place` holds the function's arguments: a country's code, and perhaps a region's.
    """
    if not sites.axis.dated:
        raise ValueError(f"{kind}() needs events with dates.")
    if kind == "month_end" and place:
        raise ValueError("month_end() takes no argument.")
    days = sites.days
    if kind == "month_end":
        return sites.day_shares() @ days.is_month_end
    if kind == "weekend" and not place:
        return sites.day_shares() @ (days.day_of_week > 4)
    if (known := holidays.calendar_of(tuple(place))) is None:
        raise ValueError(
            f"{kind} takes a country's ISO code and perhaps a region's, as in {kind}('US') or "
            f"{kind}('DE', 'BY'), and knows no {place}."
        )
    first, last = sites.wall[0].year, sites.wall[-1].year
    if kind != "weekend" and (first < known.start_year or last > known.end_year):
        checks.warn(
            f"The holidays of {place[0]} are known from {known.start_year} to {known.end_year}, "
            f"and the dates run from {first} to {last}. In the other years, {kind}() marks no "
            "holiday: give them as a covariate of your own."
        )
    marked = holidays.names_on(tuple(place), days) != ""  # first, since it loads the years' rules
    if kind != "holidays":
        is_marked = known.is_weekend if kind == "weekend" else known.is_working_day
        marked = np.array(list(map(is_marked, days.date)))
    return sites.day_shares() @ marked
