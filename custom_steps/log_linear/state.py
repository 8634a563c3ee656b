"""Conversion between the additive model's state, as PyMC holds it, and the sampler's weights.

The state is a list: the effects, then any process (the noise or the field), and then each
coefficient to which the user gave a prior, on PyMC's unconstrained scale. The sampler wants one
vector of effects, in which those coefficients stand as well, standardised.
"""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import (
    LOWER,
    Bounds,
)
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior


@dataclass(frozen=True, eq=False)
class StateLayout:
    """Where the effects, the process and the coefficients with a given prior lie in a state."""

    prior: EffectsPrior
    has_process: bool

    def read(self, state: list[Array]) -> tuple[Array, Array]:
        """Return all the effects, and the process as one vector.

        Both are views of the state, unless there are coefficients with a given prior.
        """
        prior, effects = self.prior, state[0]
        if len(prior.given):
            coefficients = np.array([bounds.backward(x) for x, bounds in self._coefficients(state)])
            standardised = (coefficients - prior.given_centres) / prior.given_spreads
            effects = np.insert(effects, prior.of_given.start, standardised)
        return effects, state[1].reshape(-1) if self.has_process else np.zeros(0)

    def write(self, effects: Array, state: list[Array]) -> None:
        """Put the effects back into the state, if `read` had to copy them."""
        prior = self.prior
        if len(prior.given):
            coefficients = prior.given_centres + prior.given_spreads * effects[prior.of_given]
            for (x, bounds), coefficient in zip(
                self._coefficients(state), coefficients, strict=True
            ):
                x[()] = bounds.forward(coefficient)
            state[0][:] = np.delete(effects, prior.of_given)

    def log_jacobian(self, state: list[Array]) -> float:
        """Return the log-Jacobian of the map from PyMC's scale to the coefficients' own."""
        return sum(bounds.log_slope(x) for x, bounds in self._coefficients(state))

    def of_draws(self, effects: Array, process: Array) -> list[Array]:
        """Return the state for many draws, with each coefficient on its own scale."""
        prior = self.prior
        coefficients = prior.given_centres + prior.given_spreads * effects[:, prior.of_given]
        state = [np.delete(effects, prior.of_given, axis=1)]
        if self.has_process:
            state.append(process)
        return [*state, *coefficients.T]

    def _coefficients(self, state: list[Array]) -> list[tuple[Array, Bounds]]:
        """Return each coefficient that has a given prior, with the map to its own scale."""
        values = state[len(state) - len(self.prior.given) :]
        return [(x, Bounds(*row[LOWER:])) for x, row in zip(values, self.prior.given, strict=True)]
