"""The slowest cosine waves of a grid in the plane, which are the basis of a Matérn field.

The field is Σₖ wₖ φₖ(x, y), where each wave φₖ has a mean square of 1, and the constant is left
out. The weights are independent normals. A wave at which minus the Laplacian has the eigenvalue e
has a variance proportional to (1 + range² · e / (8 ν))^(−ν − 1), where ν is the smoothness, and the
variances add up to the squared amplitude (Solin and Särkkä, 2020).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.field import cosines
from pymc_intensity.custom_steps.log_linear.field_approximation import among_modes


@dataclass(frozen=True, eq=False)
class Waves:
    """Up to `most` waves, the slowest first, on a grid of `bins` in a box of these `lengths`."""

    bins: list[int]
    lengths: list[float]
    most: int

    @property
    def pixels(self) -> int:
        return self.bins[0] * self.bins[1]

    def __len__(self) -> int:
        return min(self.most, self.pixels - 1)

    def pack(self) -> list[Any]:
        """Return the arguments that make these waves again, as JSON can hold them."""
        return [self.bins, self.lengths, self.most]

    @cached_property
    def orders(self) -> tuple[Array, Array]:
        """Each wave's number of half periods along x, and along y."""
        in_x, in_y = np.divmod(np.arange(self.pixels), self.bins[1])
        # Rounding keeps the order of equally slow waves the same in any unit of length.
        frequencies = np.round(in_x**2 + (in_y * self.lengths[0] / self.lengths[1]) ** 2, 6)
        chosen = np.argsort(frequencies, kind="stable")[1 : len(self) + 1]
        return in_x[chosen], in_y[chosen]

    @property
    def eigenvalues(self) -> Array:
        in_x, in_y = self.orders
        return np.pi**2 * ((in_x / self.lengths[0]) ** 2 + (in_y / self.lengths[1]) ** 2)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The cosines along x and along y that the waves are products of, by (pixel, order)."""
        along, across = (
            np.ascontiguousarray(cosines(size)[:, : orders.max(initial=0) + 1] * size**0.5)
            for size, orders in zip(self.bins, self.orders, strict=True)
        )
        return along, across

    @property
    def positions(self) -> Array:
        """Each wave's position in a flattened table by (order along x, order along y)."""
        return self.orders[0] * self.factors[1].shape[1] + self.orders[1]

    def spreads(self, reach: Any, smoothness: Any) -> Any:
        """Return the weights' standard deviations at an amplitude of 1, as numbers or a graph."""
        shares = (1 + reach**2 * self.eigenvalues / (8 * smoothness)) ** (-smoothness - 1)
        return (shares / shares.sum(axis=-1, keepdims=True)) ** 0.5

    def fields(self, weights: Array) -> Array:
        """Turn weights by (..., wave) into fields by (..., pixel)."""
        along, across = self.factors
        table = np.zeros((*weights.shape[:-1], along.shape[1] * across.shape[1]))
        table[..., self.positions] = weights
        half = (table.reshape(-1, across.shape[1]) @ across.T).reshape(
            -1, along.shape[1], len(across)
        )
        return (along @ half).reshape(*weights.shape[:-1], self.pixels)

    def sums(self, values: Array) -> Array:
        """Return Σ φₖ · `values` over the pixels, for values by (..., pixel)."""
        along, across = self.factors
        table = along.T @ values.reshape(*values.shape[:-1], *self.bins) @ across
        return table[..., self.orders[0], self.orders[1]]

    def products(self, values: Array, number: int) -> Array:
        """Return Σ φₖ φₗ · `values` over the pixels, for all pairs of the first `number` waves."""
        in_x, in_y = (orders[:number] for orders in self.orders)
        return self.pixels * among_modes(*self.factors, values, in_x * self.bins[1] + in_y)
