"""Estimate the ratio of two rates in a typical period, which no single storm or wave can decide.

With enough events it is the median of the periods' own ratios. With few, it is a ratio of sums in
which no period weighs more than an ordinary busy one. The interval is a bootstrap's, over periods.
"""

import numpy as np
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.workflow.explaining.claims import ENDS, Claim

# From this median count on the busier side, each period has a ratio of its own.
FEWEST_FOR_A_MEDIAN = 8
# An era with fewer periods than this says too little to be tested.
FEWEST_IN_AN_ERA = 3
# The resamples of the bootstrap, which are enough for a 95% interval to two digits.
RESAMPLES = 400
# The fit must show at least this share of the rows' figure, on the log scale, and the reverse.
AGREEMENT = 0.5
# Beyond this factor, two figures agree that one side has next to nothing.
OVERWHELMING = 10.0


def weights_of(totals: Array) -> Array:
    """Return for each period a weight that scales its total down to the upper quartile, or to 3."""
    return np.minimum(max(np.quantile(totals, 0.75), 3) / np.maximum(totals, 1), 1)


def eras_of(periods: Array) -> list[Array]:
    """Return the periods' two halves and their last quarter, as far as those have enough of
    them.
    """
    eras = [*np.array_split(periods, 2), np.array_split(periods, 4)[-1]]
    return [era for era in eras if len(era) >= FEWEST_IN_AN_ERA]


def _logs(ratios: Array) -> Array:
    return np.log(np.clip(ratios, 1 / OVERWHELMING, OVERWHELMING))


def typical_ratio(counts: Array, exposure: Array, fitted: float) -> Claim | None:
    """Return the typical ratio of two sides, if it is clear and the `fitted` ratio agrees.

    `counts` and `exposure` are by (period, side).

    It must also survive leaving out the period that weighs most, and hold in both halves of the
    record and in its last quarter, since the habit of one era is not typical.
    """
    kept = (exposure > 0).all(axis=1) & counts.any(axis=1)
    if kept.sum() < 2:
        return None
    is_dense = np.median(counts[(exposure > 0).all(axis=1)], axis=0).min() >= FEWEST_FOR_A_MEDIAN
    kept = kept if is_dense else (exposure > 0).all(axis=1)
    counts, exposure, weights = counts[kept], exposure[kept], weights_of(counts[kept].sum(axis=1))

    def ratio(counts: Array, periods: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_dense:
                return np.nanmedian(np.divide(*(counts / exposure[periods]).T), axis=0)
            sums = [(weights[periods][..., None] * x).sum(-2) for x in (counts, exposure[periods])]
            return np.divide(*(sums[0] / sums[1]).T)

    rng, every = np.random.default_rng(0), np.arange(len(counts))
    drawn = rng.integers(len(counts), size=(RESAMPLES, len(counts)))
    # A few periods alone would not show the counts' own chance.
    resampled = rng.poisson(counts[drawn]) if len(counts) < 10 else counts[drawn]
    low, high = np.quantile(
        np.nan_to_num(ratio(resampled, drawn), nan=1, posinf=np.inf), ENDS, method="nearest"
    )
    estimate, rest = float(ratio(counts, every)), np.delete(every, counts.sum(axis=1).argmax())
    figures = np.array([estimate, fitted, ratio(counts[rest], rest)])
    if low <= 1 <= high or np.isnan(figures).any() or not np.isfinite([estimate, high]).all():
        return None
    logs = _logs(figures)
    if not (logs / logs[0] > AGREEMENT).all() or logs[0] / logs[1] < AGREEMENT:
        return None
    error = np.ptp(_logs(np.array([low, high]))) / 4
    for era in eras_of(every):
        shown = np.sign(logs[0]) * _logs(ratio(counts[era], era))
        if shown + 1.5 * error * np.sqrt(len(every) / len(era)) < AGREEMENT * abs(logs[0]):
            return None
    # A bootstrap of few periods is too sure, by about as much as a normal is beside Student's t.
    widening = stats.t.ppf(ENDS[1], len(every) - 1) / stats.norm.ppf(ENDS[1])
    ends = estimate * (np.array([low, high]) / max(estimate, 1e-300)) ** widening
    return Claim.averaged(estimate, ends)
