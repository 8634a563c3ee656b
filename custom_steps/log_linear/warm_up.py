"""The tuning of one chain of the additive model's sampler.

Where a Laplace approximation exists, the chain starts at one of its draws, and tuning goes on as if
it had already seen them. Otherwise the first draws climb toward the mode by Newton steps. From then
on the Gaussian approximation that guides the moves follows running means of the draws, with a gain
that falls as 1/n (Robbins and Monro, 1951). Nothing here runs once tuning has ended.
"""

import math
from functools import partial

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import (
    ABSENT,
    free_rows,
    slot_of,
)
from pymc_intensity.custom_steps.log_linear.approximation import Approximation
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior, log_prior_correction
from pymc_intensity.custom_steps.log_linear.laplace.approximator import Approximator
from pymc_intensity.custom_steps.log_linear.second_mode import second_mode
from pymc_intensity.custom_steps.log_linear.sweep import log_joint, newton_step
from pymc_intensity.custom_steps.moves.joint_moves import TunedProposal
from pymc_intensity.custom_steps.numerics import newton

# The first tuning draws begin with a Newton step each. A judgement: a few reach the mode's slopes.
CLIMBING_DRAWS = 6
# In so many tuning draws the hyperparameters find their place, so the gain stays high. A judgement.
SETTLING_DRAWS = 50


class WarmUp:
    """What tuning has learned in one chain. It updates the `approximation` and the `tuner`.

    `typical` has a value for each hyperparameter, which serves until the draws know better.
    """

    def __init__(
        self,
        approximation: Approximation,
        tuner: TunedProposal,
        prior: EffectsPrior,
        priors: Array,
        typical: Array,
        names: list[str],
    ) -> None:
        self.approximation, self.tuner = approximation, tuner
        self.prior, self.priors, self.typical, self.names = prior, priors, typical, names
        self.overdispersion_slot = slot_of("overdispersion", names)
        self.mean_hyper = typical.copy()  # a running geometric mean
        self.draws_seen = 0
        approximation.refit(self.mean_hyper, climbing=True)

    @property
    def is_climbing(self) -> bool:
        return self.draws_seen < CLIMBING_DRAWS

    @property
    def is_settling(self) -> bool:
        return self.draws_seen < SETTLING_DRAWS

    def start_from_laplace(
        self, approximator: Approximator, rng: Array, effects: Array, process: Array, hyper: Array
    ) -> None:
        """Learn from draws of the Laplace approximation, if any, and move the state to one."""
        first_guess = np.where(free_rows(self.priors), self.typical, hyper)
        approximate = partial(approximator.starting_draws, hyper=first_guess)
        if (start := approximate(self.priors)) is None:
            return
        second = second_mode(start.hyper, self.priors, self.names, approximate)
        if second is not None:
            self.tuner.leap_among([start.hyper, second])
        approximation = self.approximation
        for k in np.random.default_rng(rng).permutation(len(start.effects)):
            self.draws_seen += 1
            log_joint(approximation.chain, start.hyper[k], start.effects[k], start.noise[k])
            approximation.observe(min(1 / self.draws_seen, 0.999))
        # The approximation ignores the bounds of a coefficient's prior, so its draw may break them.
        allowed = effects[self.prior.of_given].copy()
        effects[:], process[:], hyper[:] = start.effects[k], start.noise[k], start.hyper[k]
        if not math.isfinite(log_prior_correction(self.prior, effects)):
            effects[self.prior.of_given] = allowed
        self.tuner.start_from(start.hyper)
        self.mean_hyper = np.exp(np.log(start.hyper).mean(axis=0))
        self.draws_seen = SETTLING_DRAWS
        approximation.refit(self.mean_hyper, climbing=False)

    def prepare_draw(self, effects: Array, process: Array, hyper: Array) -> None:
        """Move the state by hand, in the ways that only the first tuning draws allow."""
        slot = self.overdispersion_slot
        is_early = self.draws_seen < SETTLING_DRAWS / 2
        if is_early and len(process) and slot != ABSENT and free_rows(self.priors[slot]):
            # A large φ would pass over a lone spike, and the noise would then never rise to it.
            hyper[slot] = min(hyper[slot], self.typical[slot])
        if self.is_climbing:
            self._climb(effects, process, hyper)

    def learn_from_draw(self, hyper: Array) -> None:
        """Update the running means by the chain's new state, and refit when that is due."""
        self.draws_seen += 1
        gain = 3 / (3 + max(self.draws_seen - CLIMBING_DRAWS, 0))
        if self.is_settling:
            gain = max(gain, 0.25)
        self.approximation.observe(gain)
        self.mean_hyper = self.mean_hyper ** (1 - gain) * hyper**gain
        self.tuner.observe(hyper)
        if self.draws_seen > CLIMBING_DRAWS and self.approximation.is_due(self.draws_seen):
            self.approximation.refit(self.mean_hyper, climbing=False)

    def _climb(self, effects: Array, process: Array, hyper: Array) -> None:
        """Take a Newton step toward the mode. It is no Markov move.

        The counts are taken as quasi-Poisson, so that a large one draws the rate up to itself.
        """
        approximation, rows = self.approximation, self.approximation.rows
        counts, exposure, size = rows.counts.copy(), rows.exposure.copy(), len(effects)
        poisson_hyper, dispersion = hyper.copy(), 1.0
        if self.overdispersion_slot != ABSENT:
            dispersion = 1 + hyper[self.overdispersion_slot]
            poisson_hyper[self.overdispersion_slot] = 0.0

        def log_density(weights: Array) -> float:
            rows.counts[:], rows.exposure[:] = counts / dispersion, exposure / dispersion
            value = log_joint(approximation.chain, poisson_hyper, weights[:size], weights[size:])
            rows.counts[:], rows.exposure[:] = counts, exposure
            return value

        def peak_near(weights: Array) -> Array:
            if self.draws_seen:  # the first expansion is the one that the chain started with
                approximation.observe(1.0)
                approximation.refit(hyper, climbing=True)
            peak = weights.copy()
            newton_step(approximation.chain, hyper, peak[:size], peak[size:])
            return peak

        higher = newton.climb(log_density, peak_near, np.append(effects, process), steps=1)
        effects[:], process[:] = higher[:size], higher[size:]
