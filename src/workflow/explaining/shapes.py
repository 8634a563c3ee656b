"""Whether a rate is flat, moves smoothly or jumps, by penalised likelihood on coarse bins."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import newton
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.gaussian_process.warping import Warp

# In log-likelihood. By χ² tails, flat data then get each shape about once in a hundred times.
FIRST_TERM, EACH_TERM, EACH_JUMP = 2.5, 1.6, 6.5
MOST_TERMS, MOST_JUMPS = 30, 6
USUAL_JUMPS, LEVEL_SHAPE = 2.0, 2.0


@dataclass(frozen=True, eq=False)
class Outline:
    """`kind` is "flat", "smooth", "steps" or "rough". `jumps` are the first bins of new levels."""

    kind: str
    rates: Array
    terms: int = 0
    jumps: tuple[int, ...] = ()


def regression(design: Array, counts: Array, means: Array) -> tuple[Array, Array]:
    """A Poisson regression's factors on `means`, and its weights, under a slight ridge."""
    weights = newton.regression(counts, means, design, 0.1 * np.eye(design.shape[1]))
    return np.exp(design @ weights), weights


def _fit(counts: Array, means: Array) -> float:
    return float(np.sum(xlogy(counts, means) - means))


def _best_jumps(counts: Array, exposure: Array, penalty: float) -> list[int]:
    """The best partition into constant levels, by dynamic programming."""
    events, watched = (np.append(0, np.cumsum(values)) for values in (counts, exposure))
    best, before = np.zeros(len(events)), np.zeros(len(events), int)
    for end in range(1, len(events)):
        held = events[end] - events[:end]
        scores = best[:end] + xlogy(held, held / (watched[end] - watched[:end])) - penalty
        before[end] = scores.argmax()
        best[end] = scores[before[end]]
    jumps = [int(before[-1])]
    while jumps[0]:
        jumps.insert(0, int(before[jumps[0]]))
    return jumps[1:]


def flat(counts: Array, exposure: Array) -> Outline:
    return Outline("flat", np.full(len(counts), max(counts.sum(), 0.5) / exposure.sum()))


def outline(places: Array, counts: Array, exposure: Array, dispersion: float) -> Outline:
    """For bins at `places` from 0 to 1, whose variances are `dispersion` times Poisson's."""
    found = [(0.0, flat(counts, exposure))]
    level = found[0][1].rates[0]

    def gain(rates: Array) -> float:
        return (_fit(counts, rates * exposure) - _fit(counts, level * exposure)) / dispersion

    waves = np.cos(np.pi * np.outer(places, np.arange(MOST_TERMS + 1)))
    waves[:, 1] = 2 * places - 1
    for terms in range(1, min(MOST_TERMS, len(counts) // 3) + 1):
        rates = level * regression(waves[:, : terms + 1], counts, level * exposure)[0]
        found.append(
            (gain(rates) - FIRST_TERM - EACH_TERM * terms, Outline("smooth", rates, terms))
        )
    if jumps := _best_jumps(counts, exposure, EACH_JUMP * dispersion):
        part = np.searchsorted(jumps, np.arange(len(counts)), "right")
        rates = (np.maximum(np.bincount(part, counts), 0.5) / np.bincount(part, exposure))[part]
        # A jump within a bin takes two.
        apart = tuple(k for k in jumps if k - 1 not in jumps)
        kind = "steps" if len(apart) <= MOST_JUMPS else "rough"
        found.append((gain(rates) - EACH_JUMP * len(apart), Outline(kind, rates, 0, apart)))
    return max(found, key=lambda pair: pair[0])[1]


def dispersion_of(counts: Array, means: Array, used: int = 0) -> float:
    """Pearson's statistic per degree of freedom; 1 unless it is clearly and notably more."""
    freedom, means = len(counts) - 1 - used, np.maximum(means, 1e-9)
    if freedom < 5:
        return 1.0
    weights = means / (means + 0.5)  # a count where next to none is expected must not decide
    ratio = weights @ ((counts - means) ** 2 / means) / weights.sum() * len(counts) / freedom
    error = np.sqrt(weights**2 @ (2 + 1 / means)) / weights.sum()
    return float(ratio) if ratio > max(1.2, 1 + 3.3 * error) else 1.0


def local_dispersion(counts: Array, exposure: Array) -> float:
    """The same from neighbours' differences, so that it needs no curve. The largest are jumps."""
    variances = (counts[1:] + counts[:-1]) / (exposure[1:] * exposure[:-1])
    squares = np.sort(np.diff(counts / exposure)[variances > 0] ** 2 / variances[variances > 0])
    if len(squares) < 10:
        return 1.0
    ratio = squares[: int(0.97 * len(squares))].mean() / 0.83  # what the trimming leaves of χ²
    return float(ratio) if ratio > 1 + 3 * (3 / len(squares)) ** 0.5 else 1.0


def _log_partitions(counts: Array, means: Array) -> float:
    """The evidence for constant levels between jumps, summed over all places of the jumps."""
    events, watched = (np.append(0, np.cumsum(values)) for values in (counts, means))
    chance, sums = min(USUAL_JUMPS / len(counts), 0.5), np.zeros(len(events))
    for end in range(1, len(events)):
        held, expected = LEVEL_SHAPE + events[end] - events[:end], watched[end] - watched[:end]
        last = gammaln(held) - held * np.log(LEVEL_SHAPE + expected)
        last += LEVEL_SHAPE * np.log(LEVEL_SHAPE) - gammaln(LEVEL_SHAPE)
        last[1:] += np.log(chance / (1 - chance))
        sums[end] = np.logaddexp.reduce(sums[:end] + last)
    return float(sums[-1] + (len(counts) - 1) * np.log1p(-chance))


def odds_of_jumps(places: Array, counts: Array, exposure: Array, dispersion: float) -> float:
    """The log-odds of constant levels against a smooth curve with a varying length scale."""
    counts, means = counts / dispersion, exposure * counts.sum() / exposure.sum() / dispersion
    smooth = Warp.fitted(np.r_[0, midpoints(places), 1], counts, means).evidence
    return _log_partitions(counts, means) - smooth
