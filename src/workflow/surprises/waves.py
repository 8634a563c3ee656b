"""Evidence of a wave: a rise or a fall that builds steadily, over days or weeks.

A baseline that has seen earlier waves expects large swings, and follows the next one step by step.
This test does not learn from them. It sums the counts in blocks, and sets the change of their
logarithm over m blocks against a random walk,

    change ~ Normal(m · drift, m · s² + the counts' own variance at both ends),

whose s² comes from the history's second differences. Noise has those, and a smooth wave hardly
does. It is a variance-ratio test (Lo and MacKinlay, 1988), for one stretch.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from pymc_intensity._types import Array

# The numbers of blocks over which a wave is sought. Fewer than three cannot show steady growth.
SPANS = (3, 5, 8, 13)
# A smaller change is left to the baseline. With large counts, any smooth drift is significant.
LEAST_FACTOR = 2.0
# A change of which one step makes more than this is a jump or a spike, which the baseline sees.
SUDDEN_SHARE = 0.7
# A wave is still building if its last two steps have this share of its mean pace.
LEAST_PACE = 0.5
# Of the second differences' variance, since what Poisson's leaves of it is only roughly known.
LEAST_SHARE_OF_THE_WALK = 0.25
# The fewest blocks of history from which the second differences' variance is estimated.
FEWEST_BLOCKS = 10
# A median of overlapping second differences is worth about this many degrees of freedom a block.
FREEDOM_PER_BLOCK = 0.35


def wave_p_values(
    counts: Array,
    exposure: Array,
    factors: Array,
    first: int,
    blocks: Sequence[int],
    signs: Sequence[int],
) -> Array:
    """Return for each interval from the `first` on the p-value of a wave that is still building.

    `factors` are those of the cycles and the covariates, and `blocks` the lengths of the blocks, in
    intervals. The p-values allow for all the spans and blocks that are tried.
    """
    p_values = [np.ones(len(counts) - first)]
    for block in blocks:
        if first >= FEWEST_BLOCKS * block:
            p_values.append(_in_blocks(counts, exposure, factors, first, block, signs))
    return np.minimum(np.min(p_values, axis=0) * len(SPANS) * len(blocks) * len(signs), 1)


def _in_blocks(
    counts: Array, exposure: Array, factors: Array, first: int, block: int, signs: Sequence[int]
) -> Array:
    """Return the smallest p-value over the spans and signs, for blocks of one length."""

    def sums(values: Array) -> Array:
        """Sum the block that ends with each interval; NaN if most of it was not observed."""
        kernel = np.ones(block)
        is_seen = np.convolve(exposure > 0, kernel)[: len(values)] > block / 2
        return np.where(is_seen, np.convolve(values, kernel)[: len(values)], np.nan)

    totals = sums(counts) + 0.5
    plain, adjusted = np.log(totals / sums(exposure)), np.log(totals / sums(exposure * factors))
    steps = adjusted - _earlier(adjusted, block)
    two_steps = steps + _earlier(steps, block)
    second_differences = (steps - _earlier(steps, block))[:first]
    p_values, is_known = np.ones(len(counts) - first), np.isfinite(second_differences)
    if is_known.sum() < (FEWEST_BLOCKS - 3) * block:
        return p_values
    # A second difference has twice the variance of a step, and six times that of a count.
    bend_variance = (np.median(np.abs(second_differences[is_known])) / stats.norm.ppf(0.75)) ** 2
    of_counts = 6 * np.median(1 / totals[:first][is_known])
    step_variance = max(bend_variance - of_counts, LEAST_SHARE_OF_THE_WALK * bend_variance) / 2
    drift, freedom = np.nanmedian(steps[:first]), FREEDOM_PER_BLOCK * is_known.sum() / block
    for sign in signs:
        for span in SPANS:
            lag = span * block
            change = sign * (adjusted - _earlier(adjusted, lag)) - span * max(sign * drift, 0)
            largest = np.fmax.reduce([sign * _earlier(steps, k * block) for k in range(span)])
            is_wave = (
                (sign * (plain - _earlier(plain, lag)) > np.log(LEAST_FACTOR))
                & (sign * (plain - _earlier(plain, block)) > 0)
                & (largest < SUDDEN_SHARE * change)
                & (sign * two_steps / 2 > LEAST_PACE * change / span)
                & (exposure > 0)
            )
            spread = np.sqrt(span * step_variance + 1 / totals + _earlier(1 / totals, lag))
            tails = stats.t.sf(np.where(is_wave, change / spread, -np.inf)[first:], freedom)
            p_values = np.minimum(p_values, tails)
    return p_values


def _earlier(values: Array, lag: int) -> Array:
    """Return each interval's value from so many intervals before, and NaN where there is none."""
    return np.concatenate(
        [np.full(min(lag, len(values)), np.nan), values[: max(len(values) - lag, 0)]]
    )
