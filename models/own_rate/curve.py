"""Store a rate of any form as its values at the nodes of a Gauss–Legendre rule.

Within each box of the rule, λ(t) = Σⱼ λ(tⱼ) ℓⱼ(t), with the Lagrange polynomials ℓⱼ of its nodes
tⱼ. A result can then be saved and read without the user's code.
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

# No interpolated value falls below this share of the nearby nodes' values. It is a judgement.
LEAST_SHARE = 1e-3
# A fit is cautioned if the rule puts its log-likelihood off by more than this. It is a judgement.
MOST_ERROR = 0.25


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
        """Return the exposure at each node, or in the plane its mean around the node."""
        values = record.exposure.at(self.rule.nodes[:, 0])
        if record.region is None:
            return values
        widths = (Rule.of_order((side,), self.order).weights for side in self.edges)
        parts = [np.append(0, np.cumsum(axis_widths)) for axis_widths in widths]
        for part_edges, side in zip(parts, self.edges, strict=True):
            part_edges[:: self.order] = side
        return values * record.shares(tuple(parts))

    def _along(self, axis: int, positions: Array) -> tuple[Array, Array]:
        """Return the indices and Lagrange weights of the nodes around each position on one axis.

        Both are by (position, node of its box).
        """
        first = self.order * locate(self.edges[axis], positions, self.tolerance[axis])
        index = first[:, None] + np.arange(self.order)
        nodes, weights = self.rule.sides[axis][index], np.ones(index.shape)
        for j, k in zip(*np.nonzero(1 - np.eye(self.order)), strict=True):
            weights[:, j] *= (positions - nodes[:, k]) / (nodes[:, j] - nodes[:, k])
        return index, weights

    def interpolation(self, points: Array) -> sparse.csr_array:
        """Return the matrix by (node, point) that interpolates from the nodes to `points`."""
        index, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
        for axis, side in enumerate(self.rule.sides):
            axis_index, axis_weights = self._along(axis, points[:, axis])
            shape = len(points), index.shape[1] * self.order
            index = (index[:, :, None] * len(side) + axis_index[:, None]).reshape(shape)
            weights = (weights[:, :, None] * axis_weights[:, None]).reshape(shape)
        entries = weights.ravel(), index.ravel(), np.arange(len(points) + 1) * index.shape[1]
        return sparse.csr_array(entries, (len(points), len(self.rule.nodes))).T.tocsr()

    def integration(self, edges: tuple[Array, ...]) -> sparse.csr_array:
        """Return the matrix by (node, box) that takes values at the nodes to integrals over boxes.

        The boxes are those between `edges`.
        """
        factors = []
        for axis, (panel_edges, side) in enumerate(zip(self.edges, edges, strict=True)):
            cuts = merge_edges(side, panel_edges, tolerance=0.0)
            rule = Rule.of_order((cuts,), self.order)
            line = Panels((panel_edges,), self.order, self.tolerance[axis : axis + 1] * 0)
            boxes = locate(side, midpoints(cuts))[rule.boxes]
            sums = summing_matrix(rule.weights, boxes, len(side) - 1)
            factors.append(line.interpolation(rule.nodes) @ sums)
        return sparse.csr_array(reduce(sparse.kron, factors))

    def split(self, parts: Array | int) -> "Panels":
        """Return the panels with each interval cut into `parts` equal ones.

        `parts` is one number for all, or in time one for each interval.
        """
        edges = []
        for side in self.edges:
            ends = np.append(0, np.cumsum(np.broadcast_to(parts, len(side) - 1)))
            edges.append(np.interp(np.arange(ends[-1] + 1), ends, side))
        return Panels(tuple(edges), self.order, self.tolerance)


def positive_product(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Return a function that multiplies values at the nodes by `matrix`, and keeps them positive.

    Beside a jump the polynomial swings, and could otherwise fall below zero.
    """
    sizes = abs(matrix)
    return lambda values: np.maximum(values @ matrix, LEAST_SHARE * (values @ sizes))


@dataclass(frozen=True, eq=False)
class Tabulated(PreparedCurve):
    """A curve that is interpolated from `variable`, which holds the rate at the panels' nodes.

    `hidden` names the variables that are the detail of latent curves. `error` is how far the rule
    was found to put the log-likelihood off, in the posterior.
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
        rates = positive_product(self.panels.interpolation(points))

        def logs(draws: Draws) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(rates(draws[self.variable]))

        return logs

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        integrals = positive_product(self.panels.integration(edges))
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
