"""What was unusual in a panel: in all its series together, and in each beside the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.special import kl_div

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.panels.shared_change import Changes
from pymc_intensity.events.panels.totals import running_levels, sizes_of
from pymc_intensity.events.storage.exposure import Exposure, locate
from pymc_intensity.models.curve_roles import ManySeries
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.surprises.episodes import (
    LEVEL,
    Episode,
    TooLittleDataError,
    episodes_in,
    episodes_of,
    table_of,
)

# The share of an episode's size, on the log scale, that the rows alone must show: a judgement.
CONFIRMED_SHARE = 0.5
# A deviance of this many times its upper quartile is about four standard deviations.
FAR_BEYOND_ITS_NOISE = 12
SPIKE_WINDOW = 9  # intervals, whose median stands for the level around a count


def series_episodes(
    fit: Fit, places: Sequence[int], level: float = LEVEL, show: bool = True
) -> tuple[dict[int, list[Episode]], list[int]]:
    """By series, on the panel's axis; and the series that have too little to be judged.

    What all the series did at the time is expected. The p-values allow for every series.
    """
    assert fit.many is not None
    number, found, skipped = len(fit.many.names), {}, []
    usual, steps = _usual_counts(fit), fit.many.jumps
    trend, passing = fit.many.shared_factors(fit.draws())
    for s in with_progress(places, "Judging the series", show):
        own = fit.of_series(s)
        if not own.events.n_events:
            continue
        lead = lead_of(own.events.axis, fit.events.axis)
        try:
            episodes = episodes_of(own, level / number, factor=Exposure(steps - lead, trend))
        except TooLittleDataError:
            skipped.append(s)
            continue
        episodes = [
            replace(e, start=e.start + lead, end=e.end + lead, p_value=number * e.p_value)
            for e in episodes
        ]
        if kept := [episode for episode in episodes if _is_its_own(episode, s, fit.many, usual)]:
            found[s] = [_by_the_others(e, s, fit.many, usual * trend * passing) for e in kept]
    return found, skipped


def _usual_counts(fit: Fit) -> Array:
    """By (series, step), what the levels, the cycles and the covariates lead one to expect."""
    many = fit.many
    assert many is not None
    tables = [events._covariates for events in many.panel._aligned]
    return many.usual_rates(fit.draws(), fit.events.axis, many.jumps, tables) * many.cells[1]


def _is_its_own(episode: Episode, s: int, many: ManySeries, usual: Array) -> bool:
    """Whether the rows show that the series moved, and that the others did not move with it.

    The fit's shared terms may follow a large series too far, or a shared fall not far enough.
    """
    if episode.end <= many.panel._presence.starts[s] * (1 + 1e-9):
        return False  # the series had not yet opened
    first, last = _steps_of(episode, many)
    if episode.end - episode.start < 0.9 * (many.jumps[last + 1] - many.jumps[first]):
        return True  # within one of the panel's steps, of which the shared terms know nothing
    changes, sign = Changes.of(many.cells[0], usual, first, last + 1), np.sign(episode.log_ratio)
    moved, others = changes.of_series(s), np.nan_to_num(changes.of_the_others(s, sign))
    least = CONFIRMED_SHARE * abs(episode.log_ratio)
    return bool(sign * moved > least and sign * (moved - others) > least)


def _steps_of(episode: Episode, many: ManySeries) -> Array:
    """The first and the last of the panel's steps that it touches."""
    slack = 1e-9 * many.jumps[-1]
    return locate(many.jumps, np.array([episode.start + slack, episode.end - slack]))


def _by_the_others(episode: Episode, s: int, many: ManySeries, fitted: Array) -> Episode:
    """With the count expected from the other series, where it drew the shared noise after it.

    The others then fall short of their `fitted` counts, which include that noise.
    """
    first, last = _steps_of(episode, many)
    changes, law = Changes.of(many.cells[0], fitted, first, last + 1), episode.law
    shortfall, variance = (
        changes.of_the_others(s, 0),
        1 / (np.delete(changes.observed, s).sum() + 1),
    )
    if not -np.sign(episode.log_ratio) * shortfall > 2 * np.sqrt(variance):
        return episode
    moved = replace(law, centres=law.centres + shortfall, doubts=law.doubts + variance)
    return replace(episode, law=moved)


def largest_spikes(fit: Fit) -> Array:
    """By series, half the Poisson deviance of the count that stands out most."""
    assert fit.many is not None
    counts, usual = fit.many.cells[0], _usual_counts(fit)
    spikes = np.zeros(len(counts))
    for s, is_seen in enumerate(usual > 0):
        if is_seen.sum() > SPIKE_WINDOW:
            seen, means = counts[s, is_seen] + 0.5, usual[s, is_seen] + 0.5
            expected = means * median_filter(seen / means, SPIKE_WINDOW, mode="mirror")
            deviances = kl_div(seen, expected)
            if deviances.max() > FAR_BEYOND_ITS_NOISE * np.quantile(deviances, 0.75):
                spikes[s] = deviances.max()
    return spikes


def total_episodes(fit: Fit, level: float) -> list[Episode]:
    """Against what the observed series' levels, cycles and covariates add up to."""
    assert fit.many is not None
    many = fit.many
    counts, usual = many.cells[0], _usual_counts(fit)
    usual = usual * running_levels(counts, usual, np.nan_to_num(sizes_of(usual)))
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
