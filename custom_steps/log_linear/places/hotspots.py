"""The pixels' hotspots, which are gamma factors that can be integrated out of Poisson counts.

Each is Gamma(1/θ, 1/θ), so a pixel's count is negative binomial. The record is one *era*, or two.
In the second, a pixel's hotspot is drawn anew with the probability 1 − exp(−gap/time), where the
gap is that between the eras' middles. Its counts are then a mixture of the two cases.
"""

import math
from dataclasses import dataclass

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper, stirling_rest
from pymc_intensity.custom_steps.numerics import random, vector


@dataclass(frozen=True, eq=False)
class Hotspots(Bundle):
    """The hotspots of one chain. `logs` and `renewed` are its state.

    The first four arrays have a row for each era and, if there are two, a last one for both.
    """

    counts: Array
    codes: Array  # each count's position among the `distinct` ones
    means: Array  # the expected counts, if the hotspots were 1
    terms: Array  # scratch: the negative binomials' logs
    distinct: Array
    constants: Array  # scratch, by distinct count
    logs: Array  # by (era, pixel). The second era's are used where they were `renewed`.
    values: Array  # by (era, pixel), the hotspots that are in use, or their means
    renewed: Array
    chances: Array  # that each was renewed, given the counts
    scratch: Array
    gap: Array  # one number
    # The slots of the hyperparameters:
    variance: int
    time: int


@compiled
def log_marginal(spots: Hotspots, hyper: Array) -> float:
    """Return the counts' log-likelihood without the powers of `means`, and fill in `chances`."""
    variance = hyper[spots.variance]
    shape, constants = 1 / variance, spots.constants
    for k, n in enumerate(spots.distinct):
        # This is log Γ(shape + n) − log Γ(shape) − n log shape, without their cancellation.
        constants[k] = (shape + n - 0.5) * math.log1p(n * variance) - n
        constants[k] += stirling_rest(shape + n) - stirling_rest(shape)
    for row in range(len(spots.terms)):
        terms, counts, means, codes = (
            spots.terms[row],
            spots.counts[row],
            spots.means[row],
            spots.codes[row],
        )
        for p in range(len(terms)):
            # The second factor restores the digits that 1 + x loses of a small x.
            x = variance * means[p]
            logarithm = vector.log(1 + x) * (x / ((1 + x) - 1)) if x > 1e-15 else x
            terms[p] = -(shape + counts[p]) * logarithm
        for p in range(len(terms)):
            terms[p] += constants[codes[p]]
    if len(spots.logs) == 1:
        return vector.total(spots.terms[0])
    log_kept = -spots.gap[0] / hyper[spots.time]
    log_renewed, mixed, chances = math.log(-math.expm1(log_kept)), spots.scratch, spots.chances
    first, second, both = spots.terms[0], spots.terms[1], spots.terms[2]
    for p in range(len(mixed)):
        kept, renewed = log_kept + both[p], log_renewed + first[p] + second[p]
        ratio = vector.exp(-abs(kept - renewed))
        mixed[p] = (kept if kept > renewed else renewed) + vector.log(1 + ratio)
        chances[p] = (ratio if kept > renewed else 1.0) / (1 + ratio)
    return vector.total(mixed)


@compiled
def fill_means(spots: Hotspots, hyper: Array) -> None:
    """Fill `values` with the hotspots' posterior means, after `log_marginal`."""
    shape, chances = 1 / hyper[spots.variance], spots.chances
    all_counts, all_means = spots.counts[-1], spots.means[-1]
    for era in range(len(spots.values)):
        values, counts, means = spots.values[era], spots.counts[era], spots.means[era]
        for p in range(len(values)):
            kept = (shape + all_counts[p]) / (shape + all_means[p])
            values[p] = kept + chances[p] * ((shape + counts[p]) / (shape + means[p]) - kept)


@compiled
def fill_values(spots: Hotspots) -> None:
    """Fill `values` with the hotspots of the state."""
    for era in range(len(spots.values)):
        for p in range(len(spots.renewed)):
            spots.values[era, p] = vector.exp(spots.logs[era if spots.renewed[p] else 0, p])


@helper
def _log_draw(rng: Array, shape: float, count: float, mean: float) -> float:
    return random.log_gamma(rng, shape + count) - math.log(shape + mean)


@compiled
def draw(rng: Array, spots: Hotspots, hyper: Array) -> None:
    """Draw the state given the `means`.

    Its sum is then drawn from the prior, since no share depends on that.
    """
    log_marginal(spots, hyper)
    shape, logs, total = 1 / hyper[spots.variance], spots.logs, 0.0
    for p in range(len(spots.renewed)):
        spots.renewed[p] = len(logs) > 1 and random.uniform(rng) < spots.chances[p]
        for era in range(len(logs)):
            if spots.renewed[p] or era == 0:
                row = era if spots.renewed[p] else -1
                logs[era, p] = _log_draw(rng, shape, spots.counts[row, p], spots.means[row, p])
            else:
                logs[era, p] = _log_draw(rng, shape, 0.0, 0.0)
            total += math.exp(logs[era, p])
    change = _log_draw(rng, shape * logs.size, 0.0, 0.0) + math.log(logs.size / total)
    for era in range(len(logs)):
        for p in range(len(spots.renewed)):
            logs[era, p] += change
