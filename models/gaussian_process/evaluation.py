"""Evaluate a sparse Gaussian process's draws at many positions.

The plain way takes one correlation per draw, inducing point and position. For the squared
exponential there are two shorter ones, both exact to rounding.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import fft

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.gaussian_process import basis as gp_basis
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.gaussian_process.covariance import Covariance

# A larger table of Chebyshev polynomials would take more memory than it is worth.
MOST_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """The draws as sums of kernels: log λ − m* = Σⱼ weights[s, j] k(·, Zⱼ) in draw s.

    Each row of `hyper` holds a draw's amplitude and its length scales.
    """

    covariance: Covariance
    inducing: Array
    hyper: Array
    weights: Array

    @classmethod
    def of(cls, covariance: Covariance, inducing: Array, hyper: Array, whitened: Array) -> Self:
        arguments = covariance.family, hyper, covariance.embed(inducing)
        weights = gp_basis.coefficients(*arguments, np.array(whitened, float, order="C"))
        return cls(covariance, inducing, hyper, weights)

    @property
    def _is_gaussian(self) -> bool:
        return self.covariance.family == gp_basis.SQUARED_EXPONENTIAL

    def plainly(self, points: Array) -> Array:
        """Evaluate by (draw, point), with one correlation for each inducing point."""
        inducing, positions = map(self.covariance.embed, (self.inducing, points))
        family = self.covariance.family
        return gp_basis.evaluate(family, self.hyper, inducing, self.weights, positions)

    def at(self, points: Array) -> Array:
        """Evaluate by (draw, point), in time through a Chebyshev series where that is shorter.

        Four terms for each length scale reproduce the curve to rounding.
        """
        if points.shape[1] > 1 or not len(points) or not self._is_gaussian:
            return self.plainly(points)
        if self.covariance.warp is not None:
            even = replace(self.covariance, warp=None)
            inducing, points = (self.covariance.embed(x).T for x in (self.inducing, points))
            return replace(self, covariance=even, inducing=inducing).at(points)
        low, width = points.min(), np.ptp(points)
        terms = 32 + int(4 * width / self.hyper[:, 1].min())
        shorter = len(points) > 2 * terms and self.weights.size > 2 * terms
        if not (shorter and width > 0 and terms * len(points) < MOST_ENTRIES):
            return self.plainly(points)
        nodes = low + width * (1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
        series = fft.dct(self.plainly(nodes[:, None])) / terms
        series[:, 0] /= 2
        return series @ chebvander(2 * (points[:, 0] - low) / width - 1, terms - 1).T

    def on_grid(self, sides: tuple[Array, ...]) -> Array:
        """Evaluate at all combinations of `sides`. In space, a correlation factorises by axis."""
        if len(sides) == 1 or not self._is_gaussian:
            return self.at(product_points(sides))
        out = np.empty((len(self.weights), int(np.prod([len(side) for side in sides]))))
        squares = [
            (side[:, None] - z) ** 2 / -2 for side, z in zip(sides, self.inducing.T, strict=True)
        ]
        for row, weights, lengths in zip(out, self.weights, self.hyper[:, 1:], strict=True):
            # The floor keeps products out of the subnormal numbers, which are very slow.
            *factors, last = (
                np.exp(np.maximum(s / x**2, -200)) for s, x in zip(squares, lengths, strict=True)
            )
            for factor in factors:
                weights = weights[..., None, :] * factor
            row[:] = (weights.reshape(-1, last.shape[1]) @ last.T).ravel()
        return out
