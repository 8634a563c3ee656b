"""This module summarises a set of events in words, as text or as an HTML table."""

import html

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.time import clock


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 event" or "1,200 events"."""
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def per_unit(axis: Axis) -> str:
    """Return the unit of a rate on this axis, such as "per year"."""
    also = " and unit of exposure" if axis.exposed else ""
    if axis.unit is None:
        return f"per unit {('time', 'area', 'volume')[axis.ndim - 1]}{also}"
    return f"per {('', 'square ', 'cubic ')[axis.ndim - 1]}{axis.unit}{also}"


def describe(
    axis: Axis, record: Record, marks: Array | None, covariates: list[str]
) -> tuple[str, dict[str, str]]:
    """Return a title, and facts about the events by their headings."""
    if record.is_counts and record.counts is not None:
        contents = f"{record.n_events:,} counted in {plural(len(record.counts), 'interval')}"
    elif axis.ndim == 1:
        contents = plural(record.n_events, "time")
    else:
        contents = f"{plural(record.n_events, 'point')} in {axis.ndim} dimensions"
    rows = {"window": axis.window_text}
    if axis.folded:
        start = "" if axis.origin is None else f" from {axis.origin:%A %Y-%m-%d %H:%M}"
        start = f" by the calendar{start}" if axis.months else start
        rows["window"] += f", folded{start} {axis.zone or ''}".rstrip()
    if (region := record.region) is not None and not region.is_box:
        pieces = plural(int(shapely.get_num_geometries(region.shape)), "piece")
        rows["window"] = (
            f"a polygon of area {region.shape.area:,.8g} in {pieces}, within {rows['window']}"
        )
    exposures = record.exposure.values[record.exposure.values > 0]
    if axis.exposed:
        if region is not None and region.exposure is not None:
            exposures = exposures[0] * region.exposure
        rows["exposure"] = " to ".join(
            f"{level:,.6g}" for level in np.unique([exposures.min(), exposures.max()])
        )
    elif exposures.max() > 1:
        levels = np.unique([exposures.min(), exposures.max()])
        rows["replicates"] = " to ".join(f"{level:,.0f}" for level in levels)
    if len(gaps := record.exposure.gaps):
        rows["gaps"] = f"{len(gaps):,}, covering {np.diff(gaps).sum() / record.length:.1%}"
    if record.step:
        rows["rounded"] = _rounding(axis, record.step)
    if marks is not None and len(marks):
        rows["marks"] = _marks(marks)
    if covariates:
        rows["covariates"] = ", ".join(covariates)
    rate = record.mean_rate if record.n_events else 0
    rows["mean rate"] = f"{rate:.4g} {per_unit(axis)}"
    return f"Events: {contents}", rows


def with_places(
    in_time: tuple[str, dict[str, str]], in_space: tuple[str, dict[str, str]]
) -> tuple[str, dict[str, str]]:
    """Join what `describe` says of the events' times, and of their places."""
    headings = {"window": "region", "exposure": "population", "covariates": "rasters"}
    (title, rows), of_places = in_time, in_space[1]
    more = {new: of_places[old] for old, new in headings.items() if old in of_places}
    return f"{title} with places", {"window": rows["window"], **more, **rows}


def _rounding(axis: Axis, step: float) -> str:
    """Describe the step to which times were rounded, such as "to the minute"."""
    if clock.unit_name(axis.unit or ""):
        seconds = step * axis.tick.total_seconds()
        for name in ("week", "day", "hour", "minute", "second", "millisecond"):
            multiple = seconds / clock.UNITS[name].total_seconds()
            if multiple > 0.5 and abs(multiple / round(multiple) - 1) < 1e-4:
                return (
                    f"to the {name}" if round(multiple) == 1 else f"to {round(multiple):,} {name}s"
                )
    return f"to steps of {step:.6g} {axis.unit or ''}".rstrip()


def _marks(marks: Array) -> str:
    """Describe the marks by their range, or by the counts of the first five categories."""
    if marks.dtype.kind == "f":
        return f"numbers from {marks.min():.4g} to {marks.max():.4g}"
    names, counts = np.unique(marks, return_counts=True)
    listed = [f"{name} ({count:,})" for name, count in zip(names[:5], counts, strict=False)]
    return ", ".join(listed) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def as_lines(title: str, rows: dict[str, str]) -> str:
    return "\n".join([title, *(f"  {name:<10} {text}" for name, text in rows.items())])


def as_html(title: str, rows: dict[str, str]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    head = f'<thead><tr><th colspan="2" {left}>{html.escape(title)}</th></tr></thead>'
    # The classes keep MathJax from reading dollar signs in the user's text.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
