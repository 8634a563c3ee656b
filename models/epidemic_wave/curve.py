"""The curve of one epidemic wave."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.epidemic_wave import wave as epidemic_wave
from pymc_intensity.custom_steps.epidemic_wave.wave import CHANGE, NAMES, OVERDISPERSION
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Regimes


@dataclass(frozen=True, eq=False)
class Wave(Curve):
    """A rate of b₁ + a F(d₁ + c₁ t) until T, and then b₂ + γ F(d₂ − c₂ (t − T)): Eqs. (19) to (21).

    `freedom` is that of Student's F, or 0 for the normal distribution function.
    """

    kind = "epidemic"
    freedom: int
    fixed: dict[str, float]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in NAMES if name not in self.fixed)

    def _hyper(self, draws: Draws) -> Array:
        return np.column_stack([value_of(name, draws, self.fixed) for name in NAMES])

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return np.log(
            epidemic_wave.evaluate(self._hyper(draws), self.freedom, np.array(points[:, 0]), False)
        )

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return epidemic_wave.evaluate(self._hyper(draws), self.freedom, np.array(edges[0]), True)

    def overdispersion(self, draws: Draws) -> Array | None:
        return self._hyper(draws)[:, OVERDISPERSION] if self.overdispersed else None

    @property
    def overdispersed(self) -> bool:
        return self.fixed.get("overdispersion") != 0

    def regimes(self, draws: Draws) -> Regimes:
        times = self._hyper(draws)[:, CHANGE, None] * [0, 1]
        return Regimes(["growth", "decay"], times, np.tile([0, 1], (len(times), 1)))

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple[Self, Draws]:
        return self, draws

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        """Warn if, in nine draws of ten, the rate still rises by a tenth near the window's end."""
        rates = np.exp(self.log_intensity(draws, np.array([[0.8], [0.95]]) * record.length))
        if np.mean(rates[:, 1] > 1.1 * rates[:, 0]) < 0.9:
            return []
        return [
            "The rate is still rising near the window's end, and this model takes the wave to turn "
            "within the window. Its forecast of a decay comes from the prior, not from the data."
        ]
