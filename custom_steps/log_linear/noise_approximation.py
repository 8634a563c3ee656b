"""This module fits the Gaussian approximation for effects beside a noise in time, or no process.

Each row's log-likelihood is replaced by a parabola, whose slope and curvature follow running means
of the chain. The noise's block is tridiagonal, so it is integrated out exactly, which leaves a
small dense matrix for the effects. `noise_density` has the symbols.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import polygamma

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.distributions.densities import ABSENT
from pymc_intensity.custom_steps.log_linear import guide as guides
from pymc_intensity.custom_steps.log_linear import noise_density as density
from pymc_intensity.custom_steps.log_linear import slow as slows
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.blocks import Block, FallingSpreads, Tridiagonal
from pymc_intensity.custom_steps.log_linear.curvature import fill_curvature
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.noise_moves import NoiseChain, set_hyper
from pymc_intensity.custom_steps.log_linear.rows import Observations, SiteRows
from pymc_intensity.custom_steps.log_linear.slow import SlowEffects
from pymc_intensity.custom_steps.moves import whitening
from pymc_intensity.custom_steps.numerics import vector

# Until this tuning draw the chain still drifts, and the approximation is refitted often. A
# judgement.
FREQUENT_REFITS_UNTIL_DRAW = 50


class NoiseApproximation(Approximation):
    """The Gaussian approximation that guides the sampler of a series in time."""

    moves = ("noise_walk", "noise_leap", "smoothing", "effects")
    attempts, most_steps, least_work, usual_sweeps = 4, 16, 1500.0, 2
    tuning = 100  # draws, since the chain starts from the Laplace approximation
    strides = True  # since the noise's scale, φ and the trend's amplitude can each vanish

    def __init__(
        self, data: Observations, prior: EffectsPrior, blocks: Sequence[Block], names: Sequence[str]
    ) -> None:
        noise = next((block for block in blocks if isinstance(block, Tridiagonal)), None)
        number, size = len(data.counts), len(prior.log_ranks)
        knots = len(noise.gaps) if noise else 0
        rows = self.rows = SiteRows.of(data, prior, knots)
        problem = self.problem = NoiseProblem.of(rows, noise, names)
        slow = sum(isinstance(block, FallingSpreads) and block.slow for block in blocks)
        self.chain = NoiseChain(
            problem=self.problem,
            guide=Guide.sized(size),
            slow=SlowEffects.sized(prior.bounds[slow], slow, number, knots),
            centre=np.zeros(size),
            effects=np.zeros(size),
            residuals=np.zeros(size + knots),
            new_effects=np.zeros(size),
            kept_fixed=np.zeros(number),
        )
        slots = problem.scale, problem.time, problem.overdispersion
        self.jointly = [slot for slot in slots if slot != ABSENT]
        if self.jointly:
            # The data say little of one effect's amplitude, and it would only lower acceptance.
            self.jointly += prior.amplitudes[:slow][np.diff(prior.bounds)[:slow] > 1].tolist()

        per_row = 0.003 + 0.0007 * len(data.design.index)
        per_row += (0.01 if noise else 0.0) + (0.008 if "overdispersion" in names else 0.0)
        falling = len(prior.amplitudes)
        self.sweep_cost = 10 + (20 + falling) * (number * per_row + 3) + 40 * falling
        self.sweep_cost += 6e-5 * size**3

        # The running means: of the rows' log-rates, means, counts and untempered slopes.
        flat = rows.exposure * max(rows.counts.sum(), 0.5) / rows.exposure.sum()
        means = (rows.counts + 1) * flat / (flat + 1)
        self.running_means = np.array([_log(means), means, rows.counts, rows.counts - means])
        self.base = np.zeros(number)

    def observe(self, gain: float) -> None:
        rows = self.rows
        means = rows.exposure * np.exp(rows.logs)
        slopes = rows.slopes * (1 + rows.overdispersion[0])
        if gain == 1:  # a Newton step needs slopes that suit the weights
            slopes = rows.counts - means
        self.running_means += gain * (
            np.array([_log(means), means, rows.counts, slopes]) - self.running_means
        )

    def refit(self, hyper: Array, climbing: bool) -> None:
        (log_means, means, counts, slopes), weights = self.running_means, self.problem.weights
        slot = self.problem.overdispersion
        if climbing:  # so that no Newton step goes far beyond a large count
            weights[:] = np.maximum(means, slopes / 2)
        elif slot != ABSENT:
            dispersion, a = 1 + hyper[slot], np.maximum(means / hyper[slot], 1e-100)
            curvature = dispersion * a**2 * (polygamma(1, a) - polygamma(1, a + counts)) - slopes
            weights[:] = np.clip(curvature, 0.3 * means, dispersion * means)
        else:
            weights[:] = means
        self.base = weights * log_means + slopes - counts
        self.follow_data()
        fit_guide(self.chain, hyper)

    def is_due(self, tuned: int) -> bool:
        return tuned % (8 if tuned < FREQUENT_REFITS_UNTIL_DRAW else 50) == 0

    def follow_data(self) -> None:
        problem, rows = self.problem, self.rows
        problem.linear_term[:] = self.base + rows.counts - problem.weights * _log(rows.exposure)


def _log(values: Array) -> Array:
    """Return logarithms that stay finite. A row without exposure has no weight, whatever it gets
    here.
    """
    return np.log(np.maximum(values, 1e-300))


@compiled
def fit_guide(chain: NoiseChain, hyper: Array) -> None:
    """Compute the curvature G and the approximation's peak, for these hyperparameters."""
    problem, guide, unit = chain.problem, chain.guide, chain.new_effects
    density.sum_weights(problem)
    slows.weigh(chain.slow, problem, unit)
    set_hyper(chain, hyper)
    fill_curvature(problem, guide.curvature)
    vector.fill(chain.centre, 0.0)
    density.approximate_gradient(problem, chain.centre, True, guide.linear)
    guides.factorise(guide, guide.linear, len(unit), len(unit), len(unit))
    whitening.colour(guide.root, guide.mean, chain.centre)
