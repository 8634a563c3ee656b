"""This module samples the *surrogate*: the posterior in which parabolas stand for the
log-likelihoods.

The prior is that of `problem`, and each cell's log-likelihood is replaced by g η − w η² / 2. Given
the hyperparameters, the surrogate is Gaussian. So this is a blocked Gibbs sampler, which draws the
shared parts, the regions' values and each series's parts from their conditionals, and moves the
hyperparameters by Metropolis steps. It uses the exact sampler's proposals without their correction.
Time and memory are linear in the number of series.

The traits are drawn apart from the rest, from parabolas in which each series's departures and noise
are already integrated out. That split is our own approximation.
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
from pymc_intensity.custom_steps.log_linear.panel.chain import PanelChain, fill_log_rates
from pymc_intensity.custom_steps.log_linear.plausibility import expected_events
from pymc_intensity.custom_steps.numerics.random import new_state


class Surrogate:
    """One chain of the surrogate. The traits in its state stay those at which the parabolas were
    fitted.
    """

    def __init__(self, chain: PanelChain, rng: np.random.Generator) -> None:
        self.chain, self.rng, self.bits = chain, rng, new_state(rng)
        self.exchanges, self.sums = exchanges.Exchanges.of(chain), spreads.SpreadSums.of(chain)
        self.guide = traits.TraitGuide.of(chain)

    def sweep(self) -> None:
        """Update all but the traits and their centres and spreads. Call `series.factorise`
        first.
        """
        chain, bits = self.chain, self.bits
        shared.subtract_and_whiten(chain)
        shared.move_noise_hyper(bits, chain)
        self.rng.standard_normal(out=chain.shared_residuals)
        shared.move_smoothing(bits, chain)
        shared.colour_and_add(chain)
        exchanges.update(bits, self.exchanges)
        series.condition_on_shared(chain)
        if len(chain.pooling.order):
            regions.move(bits, self.exchanges, np.pi / 2)
        series.draw_residuals(bits, chain)
        series.colour_departures(chain)
        spreads.move_alone(bits, chain, self.sums)
        spreads.move_with_departures(bits, chain, self.sums)
        series.colour_noise(chain)

    def draw_traits(self) -> Array:
        """Move the traits' centres and spreads, and return a draw of the traits by series."""
        drawn = self.rng.standard_normal(self.chain.state.traits.shape)
        traits.move_centres_under_parabolas(self.bits, self.guide)
        traits.colour(self.guide, drawn)
        return drawn

    def expected_events(self) -> float:
        """Return the number of events that the present state expects in all the series."""
        fill_log_rates(self.chain)
        return expected_events(self.chain.state.log_rates, self.chain.rows.exposure)

    def redraw_series(self) -> None:
        """Draw each series's departures and noise anew, after its traits have changed."""
        series.factorise(self.chain)
        series.condition_on_shared(self.chain)
        series.draw_residuals(self.bits, self.chain)
        series.colour_departures(self.chain)
        series.colour_noise(self.chain)
