"""This module holds the additive model's data, with a row for each site, and their likelihood.

Row i has the count yᵢ with mean eᵢ exp(ηᵢ), where η = X β + A u. The β are the effects, u is the
process, and A picks each row's *knot* of it: a stretch of time, or a pixel.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.log_linear.design import Design
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class Observations:
    """The data of the regression, by row.

    `offsets` are known parts of the log-rate, and `knots` is empty if there is no process.
    `tally_rows` is the row of each of the record's tallies. `shares` turns the exposure on the
    record's pieces into that of the rows. `unit` is the rate for which η is 0.
    """

    design: Design
    counts: Array
    exposure: Array
    offsets: Array
    knots: Array
    tally_rows: Array
    shares: sparse.csr_array
    unit: float


@dataclass(frozen=True, eq=False)
class SiteRows(Bundle):
    """One chain's own copy of the data, whose exposure includes the offsets, and its scratch."""

    design: Design
    prior: EffectsPrior
    knots: Array  # empty also if each row is its own knot
    counts: Array
    exposure: Array
    overdispersion: Array  # its one entry is φ
    fixed: Array  # X β
    logs: Array  # η
    means: Array
    terms: Array
    slopes: Array  # of the log-likelihood in η

    @classmethod
    def of(cls, data: Observations, prior: EffectsPrior, knots: int) -> Self:
        one_each = np.array_equal(data.knots, np.arange(knots))
        return cls(
            Design.of(data.design.index, data.design.loading, data.design.table),
            prior,
            (data.knots[:0] if one_each else data.knots).astype(np.uint32),
            data.counts.astype(float),
            data.exposure * np.exp(data.offsets),
            np.zeros(1),
            *np.zeros((5, len(data.counts))),
        )


@helper
def add_by_knot(rows: SiteRows, by_row: Array, out: Array) -> None:
    """Add Aᵀ `by_row` to `out`."""
    if not len(rows.knots):
        vector.add_multiple(1.0, by_row, out)
    for i, knot in enumerate(rows.knots):
        out[knot] += by_row[i]


@helper
def gather_by_row(rows: SiteRows, by_knot: Array, out: Array) -> None:
    """Fill `out` with A `by_knot`: each row gets the value of its knot."""
    if not len(by_knot):
        vector.fill(out, 0.0)
    elif not len(rows.knots):
        vector.copy(by_knot, out)
    for i, knot in enumerate(rows.knots):
        out[i] = by_knot[knot]


@helper
def log_likelihood(rows: SiteRows, process: Array) -> float:
    """Return the log-likelihood with this `process` beside the present `fixed`.

    It fills in the rows' `logs`, `means` and `slopes`.
    """
    counts, logs, means, fixed, slopes = rows.counts, rows.logs, rows.means, rows.fixed, rows.slopes
    gather_by_row(rows, process, logs)
    for i in range(len(logs)):
        logs[i] += fixed[i]
        means[i] = rows.exposure[i] * vector.exp(logs[i])
    if rows.overdispersion[0] > 0:
        negative_binomial.fill_terms(counts, means, rows.overdispersion[0], rows.terms, slopes)
        return vector.total(rows.terms)
    for i in range(len(logs)):
        slopes[i] = counts[i] - means[i]
    return vector.dot(counts, logs) - vector.total(means)
