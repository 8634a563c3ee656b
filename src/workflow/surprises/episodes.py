"""The days and stretches that the rest of a record would not lead one to expect."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import kl_div

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure, midpoints
from pymc_intensity.models.log_linear.cycles import chosen_periods, finest_time
from pymc_intensity.models.log_linear.scan import LONGEST, Scan
from pymc_intensity.workflow.checks.baseline import FEWEST_INTERVALS, Baseline
from pymc_intensity.workflow.checks.count_law import CountLaw
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.surprises.intervals import in_time, judged

LEVEL = 0.05
UNPREDICTABLE = ("trend", "shocks", "noise")  # factors of a rate that follow the counts
FEWEST_DAYS, FEWEST_PIECES, MOST_PIECES = 28, 60, 20_000
WORTH_A_TEST, MOST_TESTED = -3.0, 200  # log-odds; a number


class TooLittleDataError(ValueError):
    """The record has too few intervals for anything to be usual in it."""


@dataclass(frozen=True, eq=False)
class Episode:
    """From `start` to `end`, as offsets. `law` is that of its count alone."""

    start: float
    end: float
    count: int
    law: CountLaw
    p_value: float

    @property
    def log_ratio(self) -> float:
        """Of the count to the expected one."""
        return float(np.log((self.count + 0.5) / (self.law.mean[0] + 0.5)))

    @property
    def size(self) -> float:
        """How glaring it looks: half its Poisson deviance, per unit of time."""
        return float(kl_div(self.count, self.law.mean[0])) / (self.end - self.start)


def table_of(fit: Fit, episodes: list[Episode]) -> pd.DataFrame:
    starts, ends, counts, p_values = np.reshape(
        [(own.start, own.end, own.count, own.p_value) for own in episodes], (-1, 4)
    ).T
    laws = [(e.law.centres[0], e.law.doubts[0], e.law.overdispersion[0]) for e in episodes]
    law = CountLaw(*np.reshape(laws, (-1, 3)).T)
    return judged(fit.events.axis, starts, ends, counts, law).assign(p_value=p_values)


def episodes_of(
    fit: Fit, level: float = LEVEL, finely: bool = True, factor: Exposure | None = None
) -> list[Episode]:
    """`factor` is a further one of the rate that is known, such as a panel's shared trend."""
    events, profiles = in_time(fit.events, "unusual"), fit.background.profiles(fit.draws(1))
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
    """Whole days are judged first, and then, if `finely`, any shorter intervals outside them.

    `usual` gives the pieces' exposure times all that is known of them, which includes the `cycles`.
    """
    scales, found = _scales(events), list[Episode]()
    for pieces in scales if finely else scales[:1]:
        exposure, middles = usual(pieces), midpoints(pieces.edges)
        for earlier in found:
            exposure[(middles > earlier.start) & (middles < earlier.end)] = 0
        found += _episodes_among(pieces, exposure, cycles, level, len(scales))
    return sorted(found, key=lambda episode: episode.start)


def _scales(events: Events) -> list[Pieces]:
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
    """The pieces' exposure, times all that the fit knows of a piece without its count."""
    if fit.curve.looks_back:
        return pieces.expected(fit, most=50).mean(axis=0)
    factors = set(fit.curve.factors(fit.draws(1), np.zeros((1, 1)))) - set(UNPREDICTABLE)
    return FineSteps(fit.events).exposure_with(fit, sorted(factors), pieces).copy()


def _episodes_among(
    pieces: Pieces, exposure: Array, fitted: list[str], level: float, scales: int
) -> list[Episode]:
    events = pieces.as_counts(exposure)
    cycles: list[str] | None = None
    if events.axis.dated or fitted:
        cycles = [own.name for own in chosen_periods(events, None) if own.name not in fitted]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        baseline = Baseline(events, "", cycles, recent=int(LONGEST * len(pieces)))
    counts, seen = pieces.counts * (exposure > 0), int(np.count_nonzero(exposure))
    stretches = _candidates(baseline)
    while stretches:
        law = baseline.given_others(stretches)
        totals = np.array([counts[start:stop].sum() for start, stop in stretches])
        lengths = np.array([np.count_nonzero(exposure[start:stop]) for start, stop in stretches])
        p_values = scales * _adjusted_p_values(law, totals, lengths, seen)
        if (p_values < level).all():
            starts, ends = pieces.recorded[np.array(stretches).T]
            laws = (law[k : k + 1] for k in range(len(law)))
            return list(map(Episode, starts, ends, totals.tolist(), laws, p_values))
        stretches = [span for span, p in zip(stretches, p_values, strict=True) if p < level]
    return []


def _candidates(baseline: Baseline) -> list[tuple[int, int]]:
    """The baseline's own shocks and the next clearest, joined where they overlap or run on."""
    model = baseline.fitted
    with one_blas_thread():
        more = islice(Scan(model).departures(WORTH_A_TEST), MOST_TESTED)
        spans = [*baseline.shocks, *((d.start, d.stop) for d in more)]
    spans = sorted((start, stop) for start, stop in spans if stop - start <= LONGEST * len(model))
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


def _adjusted_p_values(law: CountLaw, totals: Array, lengths: Array, seen: int) -> Array:
    """Two-sided, and by Bonferroni's rule with less weight on the longer stretches.

    The variance beyond Poisson's is only estimated, and so the tails are Student's. An empty
    stretch is spared that doubt, since records often have holes.
    """
    tails = np.minimum(law.at_least(totals), law.at_most(totals)).clip(1e-300, 0.5)
    estimated = 1 - law.mean / law.variance
    freedom = np.maximum(seen / np.sqrt(lengths) - 4, 3) / np.maximum(estimated, 0.01) ** 2
    wider = np.maximum(stats.t.sf(stats.norm.isf(tails), freedom), tails)
    tails = np.where(totals == 0, tails, wider)
    return np.minimum(2 * tails * seen * 2 * np.sqrt(lengths), 1)
