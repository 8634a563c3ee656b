"""The approximation for effects beside a Matérn field.

It is dense among the effects with fixed spreads and the modes that the data hold, and diagonal for
the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import zeros
from pymc_intensity.custom_steps.distributions.densities import slot_of
from pymc_intensity.custom_steps.log_linear import field as fields
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.blocks import Block, Spectral
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.field import FieldChain, Lattice, Mixing, Weights
from pymc_intensity.custom_steps.log_linear.rows import Observations, SiteRows

# A mode is held if, where the events are, the data know this much of it beside its prior's 1.
HELD_FROM, MOST_HELD = 1.0, 600
REFITS = (14, 22, 36, 56, 86, 136, 206)  # tuning draws


class FieldApproximation(Approximation):
    moves = ("field_walk", "field_leap", "smoothing", "effects")
    attempts, most_steps, least_work, usual_sweeps = 5, 40, 2500.0, 1
    tuning = 300

    def __init__(
        self, data: Observations, prior: EffectsPrior, blocks: Sequence[Block], names: Sequence[str]
    ) -> None:
        field = next(block for block in blocks if isinstance(block, Spectral))
        self.jointly = [slot_of(n, names) for n in (field.amplitude, field.range, field.smoothness)]
        pixels = math.prod(field.shape)
        self.rows, self.pixel_of = SiteRows.of(data, prior, pixels), data.knots
        along, across = map(fields.cosines, field.shape)
        in_x, in_y = map(fields.laplacian_eigenvalues, field.shape, field.lengths)
        half, values, sums = np.zeros((3, *field.shape))
        lattice = Lattice(along, across, in_x, in_y, half, values, sums, *self.jointly)
        size = len(prior.log_ranks) + pixels
        unmixed = Mixing(np.zeros(0, int), *np.zeros((3, 0, 0)), *np.zeros((4, 0)))
        self.chain = FieldChain(self.rows, lattice, unmixed, zeros(Weights, size), np.zeros(size))
        per_step = 20 + pixels * (0.015 + 1.5e-4 * sum(field.shape))
        per_step += len(data.counts) * (0.004 + 0.001 * len(data.design.index))
        self.sweep_cost = 12 * per_step
        # The running means.
        self.values, self.means = np.zeros(size), self.rows.exposure.copy()

    def observe(self, gain: float) -> None:
        self.values += gain * (self.chain.weights.values - self.values)
        self.means += gain * (self.rows.means - self.means)

    def refit(self, hyper: Array, climbing: bool) -> None:
        fields.fill_precisions(self.chain, hyper)
        self.chain = replace(self.chain, mixing=self._mixing())

    def is_due(self, tuned: int) -> bool:
        return tuned in REFITS

    def follow_data(self) -> None:
        """The next refit does, since each costs as much as many sweeps."""

    def _mixing(self) -> Mixing:
        chain, values, means = self.chain, self.values, self.means
        lattice, design, precisions = chain.lattice, self.rows.design, chain.weights.precisions
        fixed, size = len(self.rows.prior.spreads), len(self.rows.prior.log_ranks)
        by_pixel = np.bincount(self.pixel_of, means, lattice.field.size)
        busy = by_pixel @ by_pixel / by_pixel.sum()
        number = np.clip(np.sum(precisions[size:] < busy / HELD_FROM), 1, MOST_HELD)
        modes = np.argsort(precisions[size:], kind="stable")[:number]
        held = np.append(np.arange(fixed), size + modes)
        lookup = design.lookup()

        curvature, tied = np.full(len(values), by_pixel.mean()), np.empty((len(held), len(held)))
        tied[fixed:, fixed:] = _among_modes(lattice.along, lattice.across, by_pixel, modes)
        row = np.empty(len(values))
        for k in range(size):
            fields.to_weights(chain, means * (lookup @ design.table[:, k]), row)
            curvature[k] = row[k]
            if k < fixed:
                tied[k] = tied[:, k] = row[held]
        fields.to_weights(chain, self.rows.counts - means, row)
        linear_term = row + curvature * values
        linear_term[held] = row[held] + tied @ values[held]

        whole = tied + np.diag(precisions[held])
        of_modes = np.diag(np.append(np.zeros(fixed), precisions[size + modes]))
        matrix = linalg.eigh(of_modes, whole)[1]  # which makes both diagonal
        curvature[held] = np.maximum(1 - precisions[held] @ matrix**2, 0)
        linear_term[held] = linear_term[held] @ matrix
        scratch = np.zeros((2, len(held)))
        return Mixing(held, matrix, matrix.T @ whole, matrix**2, curvature, linear_term, *scratch)


def _among_modes(along: Array, across: Array, weights: Array, modes: Array) -> Array:
    """Φᵀ W Φ for the modes' waves Φ.

    A product of two cosines is a sum of two, so all follows from one cosine transform of W.
    """
    (i, j), sizes = np.divmod(modes, len(across)), (len(along), len(across))
    first, second = (
        np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(2 * k.max() + 1)) / n)
        for n, k in zip(sizes, (i, j), strict=True)
    )
    table = first.T @ weights.reshape(sizes) @ second
    rows, columns = ((k[:, None] + k, np.abs(k[:, None] - k)) for k in (i, j))
    norms = np.sqrt((1 + (i > 0)) * (1 + (j > 0)) / (4 * len(weights)))
    return sum(table[a, b] for a in rows for b in columns) * np.outer(norms, norms)
