"""This module fits the Gaussian approximation for effects beside a Matérn field.

The Poisson log-likelihood is expanded to second order around running means of the chain, as in
Laplace's method. Its curvature is kept dense among the *coupled* weights, which are the effects
with fixed spreads and the modes that the data determine, and diagonal for the rest. A generalised
eigendecomposition then makes the dense block diagonal too, so that new hyperparameters need no new
factorisation. The choice of the coupled modes is our own heuristic.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import zeros
from pymc_intensity.custom_steps.distributions.densities import ABSENT, slot_of
from pymc_intensity.custom_steps.log_linear import field as fields
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.blocks import Block, Spectral
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.field import FieldChain, Lattice, Mixing, Weights
from pymc_intensity.custom_steps.log_linear.rows import Observations, SiteRows

# A mode is coupled if, where the events are, the data's precision is this many times its prior's. A
# judgement.
COUPLED_FROM_PRECISION_RATIO = 1.0
# The most modes that are coupled, since a refit's cost grows with the cube of their number. A
# judgement.
MOST_COUPLED_MODES = 600
# The tuning draws after which it is refitted. Each refit costs many sweeps, so they thin out. A
# judgement.
REFIT_AT_DRAWS = (14, 22, 36, 56, 86, 136, 206)


class FieldApproximation(Approximation):
    """The Gaussian approximation that guides the sampler of a map."""

    moves = ("field_walk", "field_leap", "smoothing", "effects")
    attempts, most_steps, least_work, usual_sweeps = 5, 40, 2500.0, 1
    tuning = 300

    def __init__(
        self, data: Observations, prior: EffectsPrior, blocks: Sequence[Block], names: Sequence[str]
    ) -> None:
        field = next(block for block in blocks if isinstance(block, Spectral))
        slots = [
            slot_of(n, names)
            for n in (field.amplitude, field.range, field.smoothness, field.nugget)
        ]
        self.jointly = [slot for slot in slots if slot != ABSENT]
        pixels = math.prod(field.shape)
        self.rows, self.pixel_of = SiteRows.of(data, prior, pixels), data.knots
        along, across = map(fields.cosines, field.shape)
        in_x, in_y = map(fields.laplacian_eigenvalues, field.shape, field.lengths)
        half, values, sums = np.zeros((3, *field.shape))
        lattice = Lattice(along, across, in_x, in_y, half, values, sums, *slots)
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
        return tuned in REFIT_AT_DRAWS

    def follow_data(self) -> None:
        """Do nothing. A refit costs as much as many sweeps, so the new data wait for the next
        one.
        """

    def _mixing(self) -> Mixing:
        """Return the quadratic expansion of the log-likelihood around the running means."""
        chain, values, means = self.chain, self.values, self.means
        lattice, design, precisions = chain.lattice, self.rows.design, chain.weights.precisions
        fixed, size = len(self.rows.prior.spreads), len(self.rows.prior.log_ranks)
        by_pixel = np.bincount(self.pixel_of, means, lattice.field.size)
        count_where_events_are = by_pixel @ by_pixel / by_pixel.sum()
        number = np.clip(
            np.sum(precisions[size:] < count_where_events_are / COUPLED_FROM_PRECISION_RATIO),
            1,
            MOST_COUPLED_MODES,
        )
        modes = np.argsort(precisions[size:], kind="stable")[:number]
        coupled = np.append(np.arange(fixed), size + modes)
        lookup = design.lookup()

        curvature, coupled_curvature = (
            np.full(len(values), by_pixel.mean()),
            np.empty((len(coupled), len(coupled))),
        )
        coupled_curvature[fixed:, fixed:] = among_modes(
            lattice.along, lattice.across, by_pixel, modes
        )
        row = np.empty(len(values))
        for k in range(size):
            fields.to_weights(chain, means * (lookup @ design.table[:, k]), row)
            curvature[k] = row[k]
            if k < fixed:
                coupled_curvature[k] = coupled_curvature[:, k] = row[coupled]
        fields.to_weights(chain, self.rows.counts - means, row)
        linear_term = row + curvature * values
        linear_term[coupled] = row[coupled] + coupled_curvature @ values[coupled]

        parted = precisions[coupled] * np.append(np.ones(fixed), parting(precisions[size + modes]))
        posterior_precision = coupled_curvature + np.diag(parted)
        of_modes = np.diag(np.append(np.zeros(fixed), precisions[size + modes]))
        matrix = linalg.eigh(of_modes, posterior_precision)[1]  # which makes both diagonal
        curvature[coupled] = np.maximum(1 - parted @ matrix**2, 0)
        linear_term[coupled] = linear_term[coupled] @ matrix
        scratch = np.zeros((2, len(coupled)))
        return Mixing(
            coupled,
            matrix,
            matrix.T @ posterior_precision,
            matrix**2,
            curvature,
            linear_term,
            *scratch,
        )


def parting(precisions: Array) -> Array:
    """Return the factors that raise the modes' prior `precisions` while their basis is chosen.

    Directions that the data say little about would otherwise mix all frequencies, and so follow a
    change of the range badly. A factor that grows with the mode's spread keeps them apart.
    """
    return 1 + np.log(precisions.max(initial=0) / precisions) / 2


def among_modes(along: Array, across: Array, weights: Array, modes: Array) -> Array:
    """Return Φᵀ W Φ, where the columns of Φ are the waves of these modes.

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
