"""Find what was unusual in a panel: in all its series together, and in each beside the others."""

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
from pymc_intensity.models.special_curves import PanelRates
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
# The median of so many intervals stands for the level around a count. A judgement.
SPIKE_WINDOW = 9


def series_episodes(
    fit: Fit, places: Sequence[int], level: float = LEVEL, show: bool = True
) -> tuple[dict[int, list[Episode]], list[int]]:
    """Return each series's episodes, on the panel's axis, and the series with too little data.

    What all the series did at the time is expected. The p-values allow for every series.
    """
    number, by_series, skipped = len(fit.panel_rates.names), {}, []
    usual, steps = _usual_counts(fit), fit.panel_rates.jumps
    trend, passing = fit.panel_rates.shared_factors(fit.draws())
    for s in with_progress(places, "Judging the series", show):
        series_fit = fit.of_series(s)
        if not series_fit.events.n_events:
            continue
        lead = lead_of(series_fit.events.axis, fit.events.axis)
        try:
            episodes = episodes_of(series_fit, level / number, factor=Exposure(steps - lead, trend))
        except TooLittleDataError:
            skipped.append(s)
            continue
        episodes = [
            replace(e, start=e.start + lead, end=e.end + lead, p_value=number * e.p_value)
            for e in episodes
        ]
        if kept := [
            episode for episode in episodes if _moved_alone(episode, s, fit.panel_rates, usual)
        ]:
            by_series[s] = [
                _corrected_by_the_others(episode, s, fit.panel_rates, usual * trend * passing)
                for episode in kept
            ]
    return by_series, skipped


def _usual_counts(fit: Fit) -> Array:
    """Return by (series, step) the counts that the levels, cycles and covariates would give."""
    panel_rates = fit.panel_rates
    tables = [events._covariates for events in panel_rates.panel._aligned]
    return (
        panel_rates.usual_rates(fit.draws(), fit.events.axis, panel_rates.jumps, tables)
        * panel_rates.cells[1]
    )


def _moved_alone(episode: Episode, s: int, panel_rates: PanelRates, usual: Array) -> bool:
    """Whether the rows show that the series moved, and that the others did not move with it.

    The fit's shared terms may follow a large series too far, or a shared fall not far enough.
    """
    if episode.end <= panel_rates.panel._presence.starts[s] * (1 + 1e-9):
        return False  # the series had not yet opened
    first, last = _steps_of(episode, panel_rates)
    if episode.end - episode.start < 0.9 * (panel_rates.jumps[last + 1] - panel_rates.jumps[first]):
        return True  # within one of the panel's steps, of which the shared terms know nothing
    changes, sign = (
        Changes.of(panel_rates.cells[0], usual, first, last + 1),
        np.sign(episode.log_ratio),
    )
    moved, others = changes.of_series(s), np.nan_to_num(changes.of_the_others(s, sign))
    least = CONFIRMED_SHARE * abs(episode.log_ratio)
    return bool(sign * moved > least and sign * (moved - others) > least)


def _steps_of(episode: Episode, panel_rates: PanelRates) -> Array:
    """Return the first and the last of the panel's steps that an episode touches."""
    slack = 1e-9 * panel_rates.jumps[-1]
    return locate(panel_rates.jumps, np.array([episode.start + slack, episode.end - slack]))


def _corrected_by_the_others(
    episode: Episode, s: int, panel_rates: PanelRates, fitted: Array
) -> Episode:
    """Correct an episode's expected count, if its series drew the shared noise after it.

    The other series then fall short of their `fitted` counts, which include that noise.
    """
    first, last = _steps_of(episode, panel_rates)
    changes, law = Changes.of(panel_rates.cells[0], fitted, first, last + 1), episode.law
    shortfall, variance = (
        changes.of_the_others(s, 0),
        1 / (np.delete(changes.observed, s).sum() + 1),
    )
    if not -np.sign(episode.log_ratio) * shortfall > 2 * np.sqrt(variance):
        return episode
    moved = replace(
        law, log_means=law.log_means + shortfall, log_variances=law.log_variances + variance
    )
    return replace(episode, law=moved)


def largest_spikes(fit: Fit) -> Array:
    """Return for each series half the Poisson deviance of the count that stands out most."""
    counts, usual = fit.panel_rates.cells[0], _usual_counts(fit)
    spikes = np.zeros(len(counts))
    for s, is_seen in enumerate(usual > 0):
        if is_seen.sum() > SPIKE_WINDOW:
            observed, means = counts[s, is_seen] + 0.5, usual[s, is_seen] + 0.5
            expected = means * median_filter(observed / means, SPIKE_WINDOW, mode="mirror")
            deviances = kl_div(observed, expected)
            if deviances.max() > FAR_BEYOND_ITS_NOISE * np.quantile(deviances, 0.75):
                spikes[s] = deviances.max()
    return spikes


def total_episodes(fit: Fit, level: float) -> list[Episode]:
    """Return the total's episodes, against the sum of the observed series' usual counts."""
    panel_rates = fit.panel_rates
    counts, usual = panel_rates.cells[0], _usual_counts(fit)
    usual = usual * running_levels(counts, usual, np.nan_to_num(sizes_of(usual)))
    exposure = Exposure(panel_rates.jumps, usual.sum(axis=0) / np.diff(panel_rates.jumps))
    return episodes_in(
        fit.events, lambda pieces: exposure.between(pieces.edges), panel_rates.cycles, level
    )


def unusual_in_panel(fit: Fit, level: float) -> pd.DataFrame:
    """Return a panel's table. Half of the `level` goes to the total, and half to the series."""
    names, total = fit.panel_rates.names, total_episodes(fit, level / 2)
    found, skipped = series_episodes(fit, range(len(names)), level / 2)
    if skipped:
        listed = words.some([str(names[s]) for s in skipped])
        checks.warn(f"Too little was observed of {listed} to say what is usual there.")
    rows: list[tuple[object, Episode]] = [(None, episode) for episode in total]
    rows += [(names[s], episode) for s, episodes in found.items() for episode in episodes]
    rows.sort(key=lambda row: row[1].start)
    table = table_of(fit, [replace(episode, p_value=2 * episode.p_value) for _, episode in rows])
    table.insert(0, "series", pd.Series([name for name, _ in rows], dtype=object))
    return table
