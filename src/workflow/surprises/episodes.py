"""Find the days and stretches that the rest of a record would not lead one to expect.

A scan of the baseline's residuals proposes stretches. Each is then tested against the law of its
total, given all the data outside the proposed stretches, with Bonferroni's correction for the
stretches that could have been proposed. Those that fail are dropped, and the rest are tested again.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import kl_div

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure, midpoints
from pymc_intensity.models.baselines.count_law import CountLaw
from pymc_intensity.models.baselines.counts import FEWEST_INTERVALS, LONGEST_SHARE, Baseline
from pymc_intensity.models.periods import chosen_periods, finest_time
from pymc_intensity.workflow.checks.fine_steps import FineSteps, baseline_of
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.surprises.intervals import checked_time_series, counts_beside_laws

# By default, the chance that anything is listed in a record that has nothing unusual.
LEVEL = 0.05
# The factors of a rate that follow the counts, and so cannot say what to expect of one.
UNPREDICTABLE = ("trend", "shocks", "noise")
# Whole days are judged once the record has four weeks of them.
FEWEST_DAYS = 28
# Times are counted in about one piece for each event, within these limits. Both are judgements.
FEWEST_PIECES = 60
MOST_PIECES = 20_000
# A stretch is tested if the scan gives it at least these log-odds. They are lenient on purpose.
LEAST_LOG_ODDS = -3.0
# The most stretches that are tested, which bounds the work.
MOST_TESTED = 200


class TooLittleDataError(ValueError):
    """The record has too few intervals for anything to be usual in it."""


@dataclass(frozen=True, eq=False)
class Episode:
    """An unusual stretch from the offset `start` to `end`, with its `count` and that count's
    law.
    """

    start: float
    end: float
    count: int
    law: CountLaw
    p_value: float

    @property
    def log_ratio(self) -> float:
        """The log of the count over the expected count."""
        return float(np.log((self.count + 0.5) / (self.law.mean[0] + 0.5)))

    @property
    def size(self) -> float:
        """How glaring the episode looks: half its Poisson deviance, per unit of time."""
        return float(kl_div(self.count, self.law.mean[0])) / (self.end - self.start)


def table_of(fit: Fit, episodes: list[Episode]) -> pd.DataFrame:
    """Return the episodes as the table that `unusual` gives."""
    starts, ends, counts, p_values = np.reshape(
        [(episode.start, episode.end, episode.count, episode.p_value) for episode in episodes],
        (-1, 4),
    ).T
    laws = [(e.law.log_means[0], e.law.log_variances[0], e.law.overdispersion[0]) for e in episodes]
    law = CountLaw(*np.reshape(laws, (-1, 3)).T)
    return counts_beside_laws(fit.events.axis, starts, ends, counts, law).assign(p_value=p_values)


def episodes_of(
    fit: Fit, level: float = LEVEL, finely: bool = True, factor: Exposure | None = None
) -> list[Episode]:
    """Return the episodes of one series, given the cycles and covariates' effects of its fit.

    `factor` is a further known factor of the rate, such as a panel's shared trend.
    """
    events, profiles = (
        checked_time_series(fit.events.in_time() if fit.has_places else fit.events, "unusual"),
        fit.background.profiles(fit.draws(1)),
    )
    cycles = [name for name, profile in profiles.items() if profile.period]

    def usual(pieces: Pieces) -> Array:
        exposure = known_exposure(fit, pieces)
        if factor is None:
            return exposure
        return exposure * factor.between(pieces.edges) / np.diff(pieces.edges)

    return episodes_in(events, usual, cycles, level, finely)


def episodes_in(
    events: Events,
    usual: Callable[[Pieces], Array],
    cycles: list[str],
    level: float,
    finely: bool = True,
) -> list[Episode]:
    """Return the unusual days and then, if `finely`, any shorter stretches outside them.

    `usual` gives the pieces' exposure times every known factor of the rate, among them the
    `cycles`.
    """
    scales, episodes = _scales(events), list[Episode]()
    for pieces in scales if finely else scales[:1]:
        exposure, middles = usual(pieces), midpoints(pieces.edges)
        for earlier in episodes:
            exposure[(middles > earlier.start) & (middles < earlier.end)] = 0
        episodes += _episodes_among(pieces, exposure, cycles, level, len(scales))
    return sorted(episodes, key=lambda episode: episode.start)


def _scales(events: Events) -> list[Pieces]:
    """Return the partitions of time in which to look, the coarsest first."""
    axis, record = events.axis, events.record
    day = axis.span("day", "day") if axis.dated else np.inf
    has_days = record.length >= FEWEST_DAYS * day
    if record.is_counts:
        fine = Pieces(events, record.cells.edges[0])
    else:
        least = record.length / np.clip(record.n_events, FEWEST_PIECES, MOST_PIECES)
        least = max(least, finest_time(events), day / 24 if has_days else 0)
        fine = Pieces.of(events, round_step(axis, least))
    if (number := np.count_nonzero(fine.exposure)) < FEWEST_INTERVALS:
        raise TooLittleDataError(
            f"To say what is usual takes at least {FEWEST_INTERVALS} observed intervals, and "
            f"these events have {number}."
        )
    if has_days and np.median(np.diff(fine.edges)) < 0.9 * day:
        days = Pieces.of(events, "1D")
        return [days, fine] if np.count_nonzero(days.exposure) >= FEWEST_DAYS else [fine]
    return [fine]


def known_exposure(fit: Fit, pieces: Pieces) -> Array:
    """Return the pieces' exposure, times all that the fit knows of a piece without its count."""
    if fit.curve.looks_back:
        return pieces.expected(fit, most=50).mean(axis=0)
    factors = set(fit.curve.factors(fit.draws(1), np.zeros((1, 1)))) - set(UNPREDICTABLE)
    return FineSteps(fit.events).exposure_with(fit, sorted(factors), pieces).copy()


def _episodes_among(
    pieces: Pieces, exposure: Array, fitted: list[str], level: float, scales: int
) -> list[Episode]:
    """Return the episodes in one of several `scales`. `fitted` names the cycles in `exposure`."""
    events = pieces.as_counts(exposure)
    cycles: list[str] | None = None
    if events.axis.dated or fitted:
        cycles = [
            period.name for period in chosen_periods(events, None) if period.name not in fitted
        ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        baseline = baseline_of(events, "", cycles, recent=int(LONGEST_SHARE * len(pieces)))
    counts, observed_pieces = pieces.counts * (exposure > 0), int(np.count_nonzero(exposure))
    stretches = _candidates(baseline)
    while stretches:
        law = baseline.given_others(stretches)
        totals = np.array([counts[start:stop].sum() for start, stop in stretches])
        lengths = np.array([np.count_nonzero(exposure[start:stop]) for start, stop in stretches])
        p_values = scales * _adjusted_p_values(law, totals, lengths, observed_pieces)
        if (p_values < level).all():
            starts, ends = pieces.recorded[np.array(stretches).T]
            laws = (law[k : k + 1] for k in range(len(law)))
            return list(map(Episode, starts, ends, totals.tolist(), laws, p_values))
        stretches = [span for span, p in zip(stretches, p_values, strict=True) if p < level]
    return []


def _candidates(baseline: Baseline) -> list[tuple[int, int]]:
    """Return the baseline's shocks and the next clearest stretches, joined where they touch."""
    model = baseline.fitted
    spans = baseline.shocks + baseline.further_stretches(LEAST_LOG_ODDS, MOST_TESTED)
    spans = sorted(
        (start, stop) for start, stop in spans if stop - start <= LONGEST_SHARE * len(model)
    )
    if not spans:
        return []
    totals = np.array([model.counts[start:stop].sum() for start, stop in spans])
    joined, rose = list[tuple[int, int]](), False
    for (start, stop), rises in zip(spans, totals > baseline.given_others(spans).mean, strict=True):
        if joined and (start < joined[-1][1] or (start == joined[-1][1] and rises == rose)):
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
            rose = rises
    return joined


def _adjusted_p_values(law: CountLaw, totals: Array, lengths: Array, observed_pieces: int) -> Array:
    """Return two-sided p-values, by Bonferroni's rule with less weight on longer stretches.

    The variance beyond Poisson's is only estimated, and so the tails are Student's. An empty
    stretch keeps its plain tail, since records often have holes.
    """
    tails = np.minimum(law.at_least(totals), law.at_most(totals)).clip(1e-300, 0.5)
    estimated_share = 1 - law.mean / law.variance
    degrees_of_freedom = (
        np.maximum(observed_pieces / np.sqrt(lengths) - 4, 3)
        / np.maximum(estimated_share, 0.01) ** 2
    )
    wider = np.maximum(stats.t.sf(stats.norm.isf(tails), degrees_of_freedom), tails)
    tails = np.where(totals == 0, tails, wider)
    return np.minimum(2 * tails * observed_pieces * 2 * np.sqrt(lengths), 1)
