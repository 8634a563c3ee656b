"""Build composite Gauss–Legendre rules, whose order can follow the width of each interval."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import roots_legendre

from pymc_intensity._types import Array
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import product_points

_legendre = cache(roots_legendre)


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule for several boxes at once.

    The integral over box b is the sum of `weights` times the values at the `nodes` whose entry in
    `boxes` is b. Unless the rule is `weighted`, its nodes are all combinations of its `sides`.
    """

    nodes: Array
    weights: Array
    boxes: Array
    sides: tuple[Array, ...] = ()

    @classmethod
    def over(cls, edges: tuple[Array, ...], densities: Array, spare: int = 1) -> Self:
        """Return a rule for the grid of `edges`, with `densities` nodes per length on each axis.

        Each interval gets `spare` more nodes than that.
        """
        orders = []
        for side, density in zip(edges, densities, strict=True):
            wanted = np.diff(side) * density
            # The middle alone serves an interval far shorter than the nodes' spacing.
            orders.append(np.where(wanted < 0.2, 1, np.ceil(wanted - 1e-6) + spare).astype(int))
        return cls._of(edges, orders)

    @classmethod
    def of_order(cls, edges: tuple[Array, ...], order: int) -> Self:
        """Return a rule with `order` nodes along each side of every box."""
        return cls._of(edges, [np.full(len(side) - 1, order) for side in edges])

    @classmethod
    def _of(cls, edges: tuple[Array, ...], orders: list[Array]) -> Self:
        sides = list(map(_side, edges, orders))
        nodes, weights, intervals = zip(*sides, strict=True)
        shape = [len(side) - 1 for side in edges]
        boxes = np.ravel_multi_index(tuple(product_points(intervals).T), shape)
        return cls(product_points(nodes), reduce(np.multiply.outer, weights).ravel(), boxes, nodes)

    def weighted(self, factors: Array) -> Self:
        """Return the rule with each box's weights times its factor, less nodes of no weight."""
        weights = self.weights * factors[self.boxes]
        kept = weights > 0
        return type(self)(self.nodes[kept], weights[kept], self.boxes[kept])

    @property
    def matrix(self) -> sparse.csr_array:
        """The matrix for which `values @ matrix` gives the boxes' integrals."""
        return summing_matrix(self.weights, self.boxes, self.boxes.max() + 1)


def _side(edges: Array, orders: Array) -> tuple[Array, Array, Array]:
    """Return the nodes along one axis, their weights, and the interval that each lies in."""
    widths = np.diff(edges)
    intervals = np.repeat(np.arange(len(widths)), orders)
    unit = np.empty((2, len(intervals)))
    for order in np.unique(orders):
        unit[:, orders[intervals] == order] = np.tile(_legendre(order), (orders == order).sum())
    halves = widths[intervals] / 2
    return edges[intervals] + halves * (1 + unit[0]), halves * unit[1], intervals
