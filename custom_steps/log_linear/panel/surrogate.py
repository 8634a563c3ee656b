"""A chain on the *surrogate*: the posterior in which parabolas stand for the log-likelihoods.

Given the hyperparameters it is Gaussian, so each block is drawn from its conditional. Time and
memory are linear in the series.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.panel import (
    exchanges,
    regions,
    series,
    shared,
    spreads,
    traits,
)
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain
from pymc_intensity.custom_steps.numerics.random import new_state


class Surrogate:
    """The state's traits stay those for which the parabolas were fitted."""

    def __init__(self, chain: PanelChain, rng: np.random.Generator) -> None:
        self.chain, self.rng, self.bits = chain, rng, new_state(rng)
        self.exchanges, self.sums = exchanges.Exchanges.of(chain), spreads.SpreadSums.of(chain)
        self.guide = traits.TraitGuide.of(chain)

    def sweep(self) -> None:
        """After `series.factorise`, all but the traits and their centres and spreads."""
        chain, bits = self.chain, self.bits
        shared.set_apart(chain)
        shared.move_noise_hyper(bits, chain)
        self.rng.standard_normal(out=chain.shared_residuals)
        shared.move_smoothing(bits, chain)
        shared.put_back(chain)
        exchanges.update(bits, self.exchanges)
        series.take_shared(chain)
        if len(chain.pooling.order):
            regions.move(bits, self.exchanges, np.pi / 2)
        series.draw_residuals(bits, chain)
        series.colour_departures(chain)
        spreads.move_alone(bits, chain, self.sums)
        spreads.move_with_departures(bits, chain, self.sums)
        series.colour_noise(chain)

    def draw_traits(self) -> Array:
        """By series, after a move of their centres and spreads."""
        drawn = self.rng.standard_normal(self.chain.state.traits.shape)
        traits.move_centres_under_parabolas(self.bits, self.guide)
        traits.colour(self.guide, drawn)
        return drawn

    def redraw_series(self) -> None:
        """Their departures and noise, after their traits have changed."""
        series.factorise(self.chain)
        series.take_shared(self.chain)
        series.draw_residuals(self.bits, self.chain)
        series.colour_departures(self.chain)
        series.colour_noise(self.chain)
