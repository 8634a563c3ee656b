"""A rate of any form, as its values at the nodes of a quadrature rule.

A result can then be saved and read without the user's code.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, locate_box, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import PreparedCurve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.quadrature import Rule

LEAST_SHARE = 1e-3  # of the nearby nodes' values, below which no interpolation falls
MOST_ERROR = 0.25  # in the log-likelihood


@dataclass(frozen=True, eq=False)
class Panels:
    """The boxes of the product of `edges`, each with `order` Gauss–Legendre nodes along an axis.

    Within a box, a function is taken as the polynomial through its values there.
    """

    edges: tuple[Array, ...]
    order: int
    tolerance: Array

    @cached_property
    def rule(self) -> Rule:
        return Rule.of_order(self.edges, self.order)

    @property
    def size(self) -> int:
        return int(np.prod([len(side) - 1 for side in self.edges]))

    def box_of(self, points: Array) -> Array:
        return locate_box(self.edges, points, self.tolerance)

    def exposure(self, record: Record) -> Array:
        """At each node. In the plane, its mean over the node's own part of the box."""
        values = record.exposure.at(self.rule.nodes[:, 0])
        if record.region is None:
            return values
        widths = (Rule.of_order((side,), self.order).weights for side in self.edges)
        parts = [np.append(0, np.cumsum(own)) for own in widths]
        for own, side in zip(parts, self.edges, strict=True):
            own[:: self.order] = side
        return values * record.shares(tuple(parts))

    def _along(self, axis: int, positions: Array) -> tuple[Array, Array]:
        """By (position, node of its box): the node's number along the axis, and its weight."""
        first = self.order * locate(self.edges[axis], positions, self.tolerance[axis])
        index = first[:, None] + np.arange(self.order)
        nodes, weights = self.rule.sides[axis][index], np.ones(index.shape)
        for j, k in zip(*np.nonzero(1 - np.eye(self.order)), strict=True):
            weights[:, j] *= (positions - nodes[:, k]) / (nodes[:, j] - nodes[:, k])
        return index, weights

    def interpolation(self, points: Array) -> sparse.csr_array:
        """By (node, point), so that `values @ it` gives the function at the points."""
        index, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
        for axis, side in enumerate(self.rule.sides):
            own_index, own_weights = self._along(axis, points[:, axis])
            shape = len(points), index.shape[1] * self.order
            index = (index[:, :, None] * len(side) + own_index[:, None]).reshape(shape)
            weights = (weights[:, :, None] * own_weights[:, None]).reshape(shape)
        entries = weights.ravel(), index.ravel(), np.arange(len(points) + 1) * index.shape[1]
        return sparse.csr_array(entries, (len(points), len(self.rule.nodes))).T.tocsr()

    def integration(self, edges: tuple[Array, ...]) -> sparse.csr_array:
        """By (node, box between `edges`), so that `values @ it` gives the integrals."""
        factors = []
        for axis, (own, side) in enumerate(zip(self.edges, edges, strict=True)):
            cuts = merge_edges(side, own, tolerance=0.0)
            rule = Rule.of_order((cuts,), self.order)
            line = Panels((own,), self.order, self.tolerance[axis : axis + 1] * 0)
            boxes = locate(side, midpoints(cuts))[rule.boxes]
            sums = summing_matrix(rule.weights, boxes, len(side) - 1)
            factors.append(line.interpolation(rule.nodes) @ sums)
        return sparse.csr_array(reduce(sparse.kron, factors))

    def split(self, parts: Array | int) -> "Panels":
        """With each interval cut into so many: one number for all, or in time one for each."""
        edges = []
        for side in self.edges:
            ends = np.append(0, np.cumsum(np.broadcast_to(parts, len(side) - 1)))
            edges.append(np.interp(np.arange(ends[-1] + 1), ends, side))
        return Panels(tuple(edges), self.order, self.tolerance)


def applied(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """A function for values at the nodes times the `matrix`, kept above zero.

    Beside a jump the polynomial swings, and could else fall below it.
    """
    sizes = abs(matrix)
    return lambda values: np.maximum(values @ matrix, LEAST_SHARE * (values @ sizes))


@dataclass(frozen=True, eq=False)
class Tabulated(PreparedCurve):
    """The `variable` has the rate at the nodes. `hidden` variables are latent curves' detail.

    `error` is how far the rule was found to put the log-likelihood off, in the posterior.
    """

    kind = "tabulated"
    no_forecast: ClassVar[str] = "A rate of your own is kept for the window alone."
    panels: Panels
    variable: str
    hidden: list[str]
    error: float = 0.0

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)

    def is_latent(self, name: str) -> bool:
        return name == self.variable or name in self.hidden

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        rates = applied(self.panels.interpolation(points))

        def logs(draws: Draws) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(rates(draws[self.variable]))

        return logs

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        integrals = applied(self.panels.integration(edges))
        return lambda draws: integrals(draws[self.variable])

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        parts = self.likelihood(record)
        logs, integrals = self.evaluator(parts.points), self.integrator(parts.edges)
        width = len(parts.points) + len(parts.piece_cells)
        return lambda draws: parts.terms(logs(draws), integrals(draws)), width

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        parts = self.likelihood(record)
        integrals = self.integrator(parts.edges)
        return lambda draws: parts.expected(integrals(draws))

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        if self.error <= MOST_ERROR:
            return []
        return [
            f"The fitted rate has finer detail than its priors suggested, and the "
            f"{self.panels.size:,} pieces on which it is integrated put the log-likelihood off by "
            f"about {self.error:.2g}. Give observe more pieces=, or its jumps' and peaks' times."
        ]

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {f"edges_{k}": side for k, side in enumerate(self.panels.edges)}
        fields = super().pack()[1] | {"panels": self.panels.order}
        return arrays | {"tolerance": self.panels.tolerance}, fields

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        edges = tuple(arrays[f"edges_{k}"] for k in range(len(arrays["tolerance"])))
        panels = Panels(edges, fields["panels"], arrays["tolerance"])
        return super().unpack({}, fields | {"panels": panels})
