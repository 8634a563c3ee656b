"""Define the curve of a fitted self-exciting process, with its summaries and its future.

To the conditional intensity λ(t) = μ(t) + Σᵢ g(t − tᵢ) it adds the kernel g, the branching ratio ∫
g, and each event's probability 1 − μ/λ of having been triggered. `Triggering` describes them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, thinned
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.special_curves import Simulated, Triggering
from pymc_intensity.models.triggering.conditional import ConditionalRate
from pymc_intensity.models.triggering.future import Cascades, simulated

# A fit is cautioned if more than this share of the events tie with an earlier one,
MOST_TIED_SHARE = 0.1
# or if more than this share of the children fall within one step of rounding. Both are judgements.
MOST_SHARE_WITHIN_A_STEP = 0.25


@dataclass(frozen=True, eq=False)
class SelfExciting(ConditionalRate, Triggering):
    """A conditional intensity that also reports on the triggering, and can simulate it."""

    kind = "self_exciting"

    def triggered(self) -> Callable[[Draws], Array]:
        odds = self._odds(np.zeros(0))
        return lambda draws: 1 - 1 / (1 + odds(draws)[0])

    def kernel(self, draws: Draws, lags: Array) -> Array:
        heights, rates, slopes = self.terms(draws)
        heights = heights * self.response.mean_weight(slopes[:, None])
        if self.response.omori:
            return heights @ np.exp(-np.outer(rates[0], lags))
        return heights * np.exp(-rates * lags)

    def children(self, draws: Draws, lags: Array) -> Array:
        heights, rates, slopes = self.terms(draws)
        areas = heights * self.response.mean_weight(slopes[:, None]) / rates
        if self.response.omori:
            return areas @ -np.expm1(-np.outer(rates[0], lags))
        return areas * -np.expm1(-rates * lags)

    def branching(self, draws: Draws) -> Array:
        values = self.values(draws)
        if "branching" in values:
            return values["branching"][:, 0]
        return (values["productivity"] * self.response.branching_per_productivity(values))[:, 0]

    @property
    def added(self) -> tuple[str, ...]:
        derived_names = (
            {"branching", "productivity"} - set(self.names) if self.response.omori else ()
        )
        return (*super().added, *derived_names)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        derived = super().derived(draws, record)
        if "productivity" in self.names:
            derived["branching"] = (), self.branching(draws)
        elif self.response.omori:
            ratio = self.response.branching_per_productivity(self.values(draws))[:, 0]
            derived["productivity"] = (), self.branching(draws) / ratio
        return derived

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        """Return the cautions, with one if rounding hides children that follow within one step."""
        cautions, history = super().cautions(draws, record.as_exact()), self.history
        gaps = np.diff(history.times[np.lexsort([history.times, history.owners])])
        tied, distinct_gaps = (
            np.mean(gaps == 0) if len(gaps) else 0.0,
            np.diff(np.unique(history.times)),
        )
        step = record.step or (
            distinct_gaps.min() if len(distinct_gaps) and np.sum(gaps == 0) >= 5 else 0.0
        )
        within, whole = self.children(thinned(draws, 200), np.array([step, record.length])).T
        if tied > MOST_TIED_SHARE or np.median(within / whole) > MOST_SHARE_WITHIN_A_STEP:
            cautions.append(
                f"The times are rounded too coarsely for this triggering: {tied:.0%} of the events "
                "tie with an earlier one, and tied events do not excite each other. What is "
                "triggered within one step of the rounding is missed, so the branching ratio may "
                "be too low and the delays too long."
            )
        return cautions

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        return Cascades.after(self, draws, outlook, rng)

    def simulated(self, draw: Draws, edges: Array, rng: np.random.Generator) -> Simulated:
        return simulated(self, draw, edges, rng)
