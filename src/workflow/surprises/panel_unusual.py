"""What was unusual in a panel: in all its series together, and in each beside the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.surprises.episodes import (
    LEVEL,
    Episode,
    episodes_in,
    episodes_of,
    table_of,
)


def series_episodes(
    fit: Fit, places: Sequence[int], level: float = LEVEL, show: bool = True
) -> tuple[dict[int, list[Episode]], list[int]]:
    """By series, on the panel's axis; and the series that have too little to be judged.

    What all the series did at the time is expected. The p-values allow for every series.
    """
    assert fit.many is not None
    number, found, skipped = len(fit.many.names), {}, []
    for s in with_progress(places, "Judging the series", show):
        own = fit.of_series(s)
        try:
            episodes = episodes_of(own, level / number) if own.events.n_events else []
        except ValueError:
            skipped.append(s)
            continue
        lead = lead_of(own.events.axis, fit.events.axis)
        if episodes:
            found[s] = [
                replace(e, start=e.start + lead, end=e.end + lead, p_value=number * e.p_value)
                for e in episodes
            ]
    return found, skipped


def total_episodes(fit: Fit, level: float) -> list[Episode]:
    """Against what the observed series' levels, cycles and covariates add up to."""
    assert fit.many is not None
    many = fit.many
    tables = [events._covariates for events in many.panel._aligned]
    usual = many.usual_rates(fit.draws(), fit.events.axis, many.jumps, tables) * many.cells[1]
    exposure = Exposure(many.jumps, usual.sum(axis=0) / np.diff(many.jumps))
    return episodes_in(
        fit.events, lambda pieces: exposure.between(pieces.edges), many.cycles, level
    )


def unusual_in_panel(fit: Fit, level: float) -> pd.DataFrame:
    """Half of the `level` goes to the total, and half to the series."""
    assert fit.many is not None
    names, total = fit.many.names, total_episodes(fit, level / 2)
    found, skipped = series_episodes(fit, range(len(names)), level / 2)
    if skipped:
        listed = words.some([str(names[s]) for s in skipped])
        checks.warn(f"Too little was observed of {listed} to say what is usual there.")
    rows = [(None, own) for own in total] + [(names[s], own) for s in found for own in found[s]]
    rows.sort(key=lambda row: row[1].start)
    table = table_of(fit, [replace(own, p_value=2 * own.p_value) for _, own in rows])
    table.insert(0, "series", pd.Series([name for name, _ in rows], dtype=object))
    return table
