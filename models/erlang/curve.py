"""The curve of an Erlang mixture, in time or in the plane."""

from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.erlang import basis
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws

# A mixture that reaches less than this share of the way to the last event gets a warning.
SHORT_REACH = 0.8
# A log-weight this far below the largest is beyond what single precision could show of the rate.
NEGLIGIBLE = 30.0


def short_reach(name: str, components: int, reach: float, goal: str, length: float) -> str:
    """Return the warning for a mixture whose components end too early."""
    return (
        f"components × {name} is about {reach:.3g}, short of {goal} {length:.3g}, so "
        f"the rate must die away before the window ends. Use more than {components} components, "
        "or a larger scale."
    )


@dataclass(frozen=True, eq=False)
class ErlangMixture(Curve):
    """The rate λ(t) = Σⱼ ωⱼ ga(t | j, 1/θ) of Eq. (1), where ga is the gamma density.

    `scales` names each axis's θ, and `fixed` holds those that were not sampled.
    """

    kind = "erlang_mixture"
    latent, adds = ("log_weights", "weights"), ("weights",)
    no_forecast = "Its rate dies away beyond its last component, whatever the data say."
    scales: list[str]
    fixed: dict[str, float]

    @property
    def variables(self) -> tuple[str, ...]:
        return ("log_weights", *(name for name in self.scales if name not in self.fixed))

    def _evaluate(self, draws: Draws, positions: Array, integrate: bool) -> Array:
        log_weights, positions = map(np.array, (draws["log_weights"], positions))
        return basis.evaluate(
            log_weights, value_of("scale", draws, self.fixed), positions, integrate
        )

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self._evaluate(draws, points[:, 0], False)

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return self._evaluate(draws, edges[0], True)[:, :-1]

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {"weights": (("component",), np.exp(draws["log_weights"]))}

    def resolution_in_words(self, draws: Draws) -> str:
        return plural(draws["log_weights"][0].size, "component")

    def compact(self, name: str, values: Array) -> Array:
        """Raise negligible log-weights to one floor, at which they take no room in a file."""
        if name == "log_weights":
            values = np.maximum(values, np.floor(values.max()) - NEGLIGIBLE)
        return super().compact(name, values)

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        components = draws["log_weights"].shape[-1]
        ends = record.tallies[0].max(axis=0, initial=0)  # beyond them, a rate may well die away
        sampled = [(n, end) for n, end in zip(self.scales, ends, strict=True) if n in draws]
        reaches = [(name, components * np.median(draws[name]), length) for name, length in sampled]
        return [
            short_reach(name, components, reach, "the last event's offset", length)
            for name, reach, length in reaches
            if reach < SHORT_REACH * length
        ]


@dataclass(frozen=True, eq=False)
class SpatialErlangMixture(ErlangMixture):
    """The rate λ(x, y) = Σ ωⱼₖ ga(x | j, 1/θ₁) ga(y | k, 1/θ₂) of Section 4.1.

    Each axis's densities are found apart, and joined by matrix products.
    """

    kind = "spatial_erlang_mixture"

    def _rows(self, draws: Draws, axis: int, positions: Array) -> Array:
        """Return Pois(j; x/θ) along one axis, by (draw, position, j). Each is θ times a density."""
        scales = value_of(self.scales[axis], draws, self.fixed)
        return basis.poisson_rows(scales, np.array(positions), draws["log_weights"].shape[-1])

    def _log_density(self, draws: Draws, sums: Array) -> Array:
        """Return log λ from weighted sums of products of `_rows`."""
        area = np.prod([value_of(name, draws, self.fixed) for name in self.scales], axis=0)
        with np.errstate(divide="ignore"):
            return np.log(sums.reshape(len(sums), -1) / area[:, None])

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        sums = np.empty((len(draws["log_weights"]), len(points)))
        for s in range(len(sums)):  # one draw at a time, since each needs points × components
            draw = {name: values[s : s + 1] for name, values in draws.items()}
            along, across = (self._rows(draw, axis, points[:, axis])[0] for axis in range(2))
            sums[s] = np.einsum("pj,pj->p", along @ _weights(draw)[0], across)
        return self._log_density(draws, sums)

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        along, across = (self._rows(draws, axis, sides[axis]) for axis in range(2))
        return self._log_density(draws, along @ _weights(draws) @ across.mT)

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        survival = (self._rows(draws, axis, edges[axis]).cumsum(axis=2) for axis in range(2))
        along, across = (np.maximum(-np.diff(beyond, axis=1), 0) for beyond in survival)
        return (along @ _weights(draws) @ across.mT).reshape(len(along), -1)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {}  # J² weights beside their logs would double the result


def _weights(draws: Draws) -> Array:
    """Return the weights, with a floor that keeps products out of the slow subnormal numbers."""
    return np.exp(np.maximum(draws["log_weights"], -300))
