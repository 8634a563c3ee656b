"""Turn replicates, or the series of a panel, into the spells of subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.panel import Panel
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.storage.spells import Spells, by_row


def pooled(spells: Spells) -> Events:
    """Return all the subjects' events together, which remember their spells."""
    record = spells.record
    exposure = Exposure.simplified(record.exposure.edges, record.exposure.values)
    events = Events._assemble(spells.axis, replace(record, exposure=exposure))
    events._spells, events._pooled = spells, True
    return events


def spells_of(data: Events | Panel) -> Spells | None:
    """Return the data as spells, or None unless they are times that each have a known subject."""
    if data._spells is not None:
        return data._spells
    if isinstance(data, Panel):
        return None if data.edges is not None else _of_series(data)
    return None if data._replicates is None else _of_replicates(data)


def _cuts(events: Events, *more: Array) -> Array:
    """Return the edges between which the events' exposure and covariates are constant."""
    cuts = [*more, *(events._covariates.edges if events._covariates else ())]
    tolerance = 4 * float(events.record.tolerance[0])
    return merge_edges(events.record.exposure.edges, *cuts, tolerance=tolerance)


def _placed(record: Record, edges: Array, amounts: Array) -> tuple[Array, Array]:
    """Return each event's time, and the stretch between `edges` in which it was at risk.

    A rounded time moves to the middle of its interval. One that starts a gap goes with the stretch
    before that.
    """
    assert record.points is not None
    tolerance, (positions, counts) = float(record.tolerance[0]), record.tallies
    times = np.repeat(positions[:, 0], counts)
    stretches, recorded = (locate(edges, x, tolerance) for x in (times, record.points[:, 0]))
    return times, np.where(amounts[stretches] > 0, stretches, recorded - (amounts[recorded] == 0))


def _of_replicates(events: Events) -> Spells:
    """Each replicate is a subject, with the covariates and the exposure that they all share."""
    replicates, record, table = events._replicates, events.record, events._covariates
    assert replicates is not None
    edges, tolerance = _cuts(events, replicates.windows.ravel()), float(record.tolerance[0])
    middles = midpoints(edges)
    amounts = record.exposure.at(middles) / replicates.watched(middles)
    rows = table.values[table.rows_at(middles[:, None])] if table else np.zeros((len(middles), 0))
    # A window is cut only where the amount at risk or a covariate changes.
    changes = ~np.isclose(amounts[1:], amounts[:-1], 1e-12, 0) | (rows[1:] != rows[:-1]).any(axis=1)
    is_first = np.append(True, changes)
    edges, amounts, rows = (
        np.append(edges[:-1][is_first], edges[-1]),
        amounts[is_first],
        rows[is_first],
    )

    first = locate(edges, replicates.windows[:, 0], tolerance)
    sizes = locate(edges, replicates.windows[:, 1], -tolerance) - first + 1
    subjects, offsets = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    stretches = np.arange(len(subjects)) + (first - offsets)[subjects]
    owners, (times, of_events) = replicates.owners, _placed(record, edges, amounts)
    within = (of_events - first[owners]).clip(0, sizes[owners] - 1)
    return _observed(
        Spells(
            events.axis,
            np.arange(len(sizes)),
            subjects,
            np.maximum(edges[stretches], replicates.windows[subjects, 0]),
            np.minimum(edges[stretches + 1], replicates.windows[subjects, 1]),
            amounts[stretches],
            offsets[owners] + within,
            times,
            table and by_row(table, rows[stretches]),
        )
    ).rounded_to(record.breaks)


def _of_series(panel: Panel) -> Spells:
    """Each series is a subject, with its window, gaps, exposure and covariates."""
    columns: list[tuple[Array, ...]] = []
    frames, earlier, breaks = [], 0, None
    for s, events in enumerate(panel._aligned):
        record, table, edges = events.record, events._covariates, _cuts(events)
        amounts, breaks = (
            record.exposure.at(midpoints(edges)),
            breaks if record.breaks is None else record.breaks,
        )
        times, stretches = _placed(record, edges, amounts)
        subjects = np.full(len(amounts), s)
        columns.append((subjects, edges[:-1], edges[1:], amounts, earlier + stretches, times))
        earlier += len(amounts)
        if table is not None:
            frames.append(table.frame(filled=True).iloc[table.rows_at(midpoints(edges)[:, None])])
    table = Covariates.of((), pd.concat(frames, ignore_index=True)) if frames else None
    subjects, starts, stops, amounts, spells, times = map(
        np.concatenate, zip(*columns, strict=True)
    )
    names = np.array(list(panel))
    return _observed(
        Spells(panel.axis, names, subjects, starts, stops, amounts, spells, times, table)
    ).rounded_to(breaks)


def _observed(spells: Spells) -> Spells:
    """Drop the gaps, and any subject that has nothing else. Join the spells that are left."""
    kept = (spells.amounts > 0) & (spells.stops > spells.starts)
    present, subjects = np.unique(spells.subjects[kept], return_inverse=True)
    return replace(
        spells._rows(kept),
        names=spells.names[present],
        subjects=subjects,
        event_spells=(np.cumsum(kept) - 1)[spells.event_spells],
    ).joined()
