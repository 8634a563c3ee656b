"""The Matérn field on a grid: its prior, and a grid that follows the events' detail."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, Spectral
from pymc_intensity.custom_steps.log_linear.field import cosines, laplacian_eigenvalues
from pymc_intensity.events.storage.exposure import box_edges, locate_box
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.distributions import Distribution
from pymc_intensity.models.log_linear.term import Process
from pymc_intensity.models.priors import usual_prior

MOST_BY_DEFAULT, NEIGHBOUR, PIXELS_TO_IT = 128**2, 3, 1.5


@dataclass(frozen=True, eq=False)
class Field(Process):
    """Constant on the pixels of an even grid of these `bins`, over a window with these `sides`."""

    kind = "field"
    bins: list[int]
    sides: list[float]

    @property
    def variable(self) -> str:
        return "field"

    @property
    def lengths(self) -> Array:
        """The sides as the field measures them. It is alike in all directions."""
        sides = np.array(self.sides)
        return sides / natural_lengths(sides) * np.sqrt(sides.prod())

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {
            "amplitude": usual_prior(pm.HalfStudentT, 3, 1),
            "range": usual_prior(pm.LogNormal, np.log(self.lengths.prod() ** 0.5 / 4), 1),
            "smoothness": 0.5,
        }

    def add_to(self, builder: Builder, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        builder.model.add_coords({"bin_x": range(self.bins[0]), "bin_y": range(self.bins[1])})
        eigenvalues = map(laplacian_eigenvalues, self.bins, self.lengths)
        law = MaternField.dist(*(hyper[role].tensor for role in self.hyperpriors), *eigenvalues)
        return builder.model.register_rv(law, self.variable, dims=("bin_x", "bin_y"))

    def block(self, names: Mapping[str, str]) -> Block:
        return Spectral(tuple(self.bins), self.lengths, **names)

    def knots_at(self, points: Array) -> Array:
        grid = box_edges(self.sides, self.bins)
        return locate_box(grid, points, np.zeros(2))


class MaternField(Distribution):
    """From the amplitude, the range, the smoothness, and each axis's `laplacian_eigenvalues`."""

    name = "matern_field"
    signature = "(),(),(),(m),(n)->(m,n)"

    @staticmethod
    def variances(*parameters: Tensor) -> Tensor:
        amplitude, reach, nu, along, across = parameters
        shares = (1 + reach**2 * (along[:, None] + across) / (8 * nu)) ** (-nu - 1)
        return amplitude**2 * shares / shares.mean()

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        modes = rng.normal(0, self.variances(*parameters) ** 0.5)
        return cosines(len(modes)) @ modes @ cosines(modes.shape[1]).T

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        along, across = (cosines(side.type.shape[-1]) for side in parameters[-2:])
        modes, variances = pt.dot(pt.dot(along.T, value), across), self.variances(*parameters)
        return -pt.sum(modes**2 / variances + pt.log(2 * np.pi * variances)) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.outer(0 * parameters[-2], parameters[-1])


def natural_lengths(lengths: Array) -> Array:
    """Per axis, the length that counts as the window's size. A very long box has two units."""
    return np.full(2, np.sqrt(lengths.prod())) if 0.1 < lengths[0] / lengths[1] < 10 else lengths


def default_grid(record: Record) -> tuple[int, int]:
    """Pixels somewhat smaller than the usual distance to an event's third neighbour.

    Their numbers are multiples of the cells', and there are about 128² at most.
    """
    natural, side = natural_lengths(record.lengths), len(record.cells.edges[0]) - 1
    points, per_length = np.unique(record.tallies[0], axis=0) / natural, 0.0
    if len(points) > NEIGHBOUR:
        distances = KDTree(points).query(points[:: len(points) // 2000 + 1], NEIGHBOUR + 1)[0]
        per_length = min(PIXELS_TO_IT / np.median(distances[:, -1]), MOST_BY_DEFAULT**0.5)
    sizes = side * np.maximum(np.round(per_length * record.lengths / natural / side), 1)
    if sizes.prod() > MOST_BY_DEFAULT:
        sizes[sizes.argmax()] -= side
    return int(sizes[0]), int(sizes[1])
