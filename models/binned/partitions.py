"""List the partitions that `independent_gamma` chooses among, with a gamma prior for each bin."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.optimize import brentq
from scipy.special import gammaln, logsumexp

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned import bins as binning
from pymc_intensity.models.binned.resolution import bins_for_a_histogram, numbers_to_try
from pymc_intensity.models.builder import Builder, is_prior, unnamed_prior
from pymc_intensity.models.pilots import MOST_BINS

# A prior on the number of bins ends here, since each number has a partition in memory.
MAX_RANDOM_BINS = 1000
EMPIRICAL = "empirical"


def log_evidence(counts: Array, exposure: Array, shape: Any, rate: Any) -> Array:
    """Return the log of each bin's factor in Eq. (6), the marginal likelihood, without e^(Tn)."""
    gammas = gammaln(shape + counts) - gammaln(shape)
    return gammas - shape * np.log1p(exposure / rate) - counts * np.log(rate + exposure)


@dataclass(frozen=True, eq=False)
class Partition:
    """Bins with their data, and their prior Gamma(shape, rate) on the scale of the rate."""

    edges: Array
    counts: Array
    exposure: Array
    shape: Array
    rate: Array

    @property
    def log_evidence(self) -> float:
        return float(log_evidence(self.counts, self.exposure, self.shape, self.rate).sum())


def partition(record: Record, edges: Array, shape: Any, rate: Any) -> Partition:
    """Return the bins between `edges`, with their data and their prior.

    `rate` may be None, for a prior mean equal to the mean rate, or "empirical".
    """
    counts, exposure = record.count_between(edges), record.exposure_between(edges)
    shape = _per_bin("shape", shape, len(counts))
    if rate is None:
        rate = shape / record.mean_rate
    elif isinstance(rate, str) and rate == EMPIRICAL:
        rate = empirical_rate(counts, exposure, shape)
    return Partition(edges, counts, exposure, shape, _per_bin("rate", rate, len(counts)))


def empirical_rate(counts: Array, exposure: Array, shape: Array) -> float:
    """Return the β that maximises the marginal likelihood, which is the root of Eq. (7)."""
    if not counts.any():
        raise ValueError("rate='empirical' needs at least one event: with none, it is infinite.")
    guess = shape.mean() * exposure.sum() / counts.sum()

    def slope(log_ratio: float) -> float:
        rate = guess * np.exp(log_ratio)
        return float(np.sum((shape * exposure - counts * rate) / (exposure + rate)))

    return float(guess * np.exp(brentq(slope, -100, 100, xtol=1e-13)))


def is_searched(bins: Any) -> bool:
    """Say whether `bins` asks for empirical Bayes."""
    return isinstance(bins, str) and bins == EMPIRICAL


def candidates(
    builder: Builder, bins: Any, shape: Any, rate: Any
) -> tuple[list[Partition], Array, Array]:
    """Return the partitions that `bins` allows, their numbers of bins, and their log priors."""
    record = builder.record
    if (bins is None or is_searched(bins) or is_prior(bins)) and (np.ndim(shape) or np.ndim(rate)):
        raise ValueError("A shape or rate per bin needs fixed bins: give their number or edges.")
    if is_prior(bins):
        if isinstance(rate, str):
            raise ValueError("rate='empirical' needs one partition, not a prior on bins.")
        numbers, log_prior = _enumerated(bins)
        parts = [partition(record, binning.even_edges(record, n), shape, rate) for n in numbers]
        return parts, numbers, log_prior
    if is_searched(bins):
        best = max(searched(record, shape, rate), key=lambda part: part.log_evidence)
    elif bins is None:
        best = partition(record, binning.even_edges(record, _default_number(builder)), shape, rate)
    else:
        best = partition(record, binning.chosen_edges(builder.events, bins), shape, rate)
    return [best], np.array([len(best.counts)]), np.zeros(1)


def _default_number(builder: Builder) -> int:
    """Return about n^(1/3) bins, as in Theorem 1, unless the data clearly call for another number.

    The rule has the factor 2 of Rice's rule for histograms. Counts keep more bins.
    """
    record, most = builder.record, len(builder.record.cells)
    usual = max(1, round(2 * record.n_events ** (1 / 3)))
    if record.is_counts:
        usual = binning.default_number(record)
    if builder.overdispersion is not None:  # only a bin of several counts shows how they vary
        most = max(1, most // 4)
        usual = min(usual, most)
    pilot = partial(bins_for_a_histogram, record, usual, min(most, MOST_BINS))
    number = builder.resolution(usual, pilot)
    if builder.piloted and number == usual:  # where more bins were refused, fewer may still serve
        return bins_for_a_histogram(record, usual, min(usual, most), builder.dispersion)
    return number


def searched(record: Record, shape: float, rate: Any) -> list[Partition]:
    """Return the partitions among which empirical Bayes chooses."""
    return [
        partition(record, binning.even_edges(record, n), shape, rate) for n in search_range(record)
    ]


def evidence_without_cells(record: Record, part: Partition) -> Array:
    """Return the log marginal likelihood with each cell's events and exposure left out in turn."""
    table = binning.BinTable.of(record, part.edges)
    counts, exposure = table.counts.tocsr(), table.exposure.tocsr()
    k, cell = (counts + exposure).nonzero()
    rest = part.counts[k] - counts[k, cell], np.maximum(part.exposure[k] - exposure[k, cell], 0)
    each = log_evidence(part.counts, part.exposure, part.shape, part.rate)
    change = log_evidence(*rest, part.shape[k], part.rate[k]) - each[k]
    return each.sum() + np.bincount(cell, change, len(record.cells))


def search_range(record: Record) -> Array:
    """Return the numbers of bins that empirical Bayes tries: all to 100, then steps of about 3%."""
    most = int(max(1, min(record.n_events, 4 * record.detail)))
    numbers = numbers_to_try(most)
    if record.counts is not None and len(record.counts) <= 2 * most:
        numbers = np.minimum(np.append(numbers, len(record.counts)), len(record.counts))
    return np.unique(numbers)


def _enumerated(prior: Any) -> tuple[Array, Array]:
    """Return a prior's support from 1 on, and its renormalised log-probabilities there."""
    prior = unnamed_prior("bins", prior)
    if not prior.dtype.startswith("int"):
        raise ValueError("A prior on bins must be discrete, as pm.DiscreteUniform.dist(1, 50) is.")
    numbers = np.arange(-MAX_RANDOM_BINS, MAX_RANDOM_BINS + 1)
    log_prior = pm.logp(prior, numbers).eval(mode="FAST_COMPILE")
    beyond = 1 - np.exp(logsumexp(log_prior))
    if beyond > 1e-6:
        raise ValueError(
            f"The prior on bins gives probability {beyond:.2g} to more than {MAX_RANDOM_BINS:,} "
            "bins, which is the limit. Truncate it."
        )
    kept = (numbers >= 1) & (log_prior > -700)
    if not kept.any():
        raise ValueError("The prior on bins gives no probability to 1 or more bins.")
    return numbers[kept], log_prior[kept] - logsumexp(log_prior[kept])


def _per_bin(name: str, values: Any, bins: int) -> Array:
    """Check a positive number, or one for each bin, and return one for each bin."""
    if isinstance(values, str) or is_prior(values):
        raise ValueError(f"{name} must be a positive number, or one for each bin, not {values!r}.")
    array = checks.finite_numbers(name, values)
    if array.shape not in [(), (bins,)]:
        raise ValueError(f"{name} has {array.size} values, but there are {bins} bins.")
    checks.reject(name, array.ravel() <= 0, array.ravel(), "not positive")
    return np.broadcast_to(array, bins).copy()
