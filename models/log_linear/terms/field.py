"""Define the trend in the plane, a Matérn field on a grid, and choose that grid.

The field is a sum of cosine modes with independent normal weights. A mode at which the grid's
Laplacian has the eigenvalue e has a variance proportional to

    (1 + range² · e / (8 ν))^(−ν − 1)

where ν is the smoothness. The mean of these variances is the squared amplitude.
"""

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
from pymc_intensity.events.space.lengths import isotropic_lengths, natural_lengths
from pymc_intensity.events.storage.exposure import box_edges, locate_box
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.distributions import Distribution
from pymc_intensity.models.log_linear.term import Process
from pymc_intensity.models.priors import usual_prior

# The default grid has about so many pixels at most. This and the values below are judgements.
MOST_DEFAULT_PIXELS = 128**2
# The events' detail is measured by the median distance to this nearest neighbour,
NEIGHBOUR_RANK = 3
# and the default grid has so many pixels to that distance.
PIXELS_PER_DISTANCE = 1.5


@dataclass(frozen=True, eq=False)
class Field(Process):
    """A field that is constant on each pixel of a grid of `bins`, in a box of these `sides`.

    If it `has_nugget`, each pixel also departs by itself, which takes up heaps of points.
    """

    kind = "field"
    bins: list[int]
    sides: list[float]
    has_nugget: bool = False

    @property
    def variable(self) -> str:
        return "field"

    @property
    def lengths(self) -> Array:
        """The box's sides, rescaled to the units in which the field is isotropic."""
        return isotropic_lengths(np.array(self.sides))

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        return {
            "amplitude": usual_prior(pm.HalfStudentT, 3, 1),
            "range": usual_prior(pm.LogNormal, np.log(self.lengths.prod() ** 0.5 / 4), 1),
            "smoothness": 0.5,
        } | ({"nugget": usual_prior(pm.HalfStudentT, 3, 1)} if self.has_nugget else {})

    def add_to(self, builder: Builder, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        builder.model.add_coords({"bin_x": range(self.bins[0]), "bin_y": range(self.bins[1])})
        eigenvalues = map(laplacian_eigenvalues, self.bins, self.lengths)
        nugget = hyper["nugget"].tensor if self.has_nugget else 0.0
        roles = "amplitude", "range", "smoothness"
        law = MaternField.dist(*(hyper[role].tensor for role in roles), nugget, *eigenvalues)
        return builder.model.register_rv(law, self.variable, dims=("bin_x", "bin_y"))

    def block(self, names: Mapping[str, str]) -> Block:
        return Spectral(tuple(self.bins), self.lengths, **names)

    def knots_at(self, points: Array) -> Array:
        grid = box_edges(self.sides, self.bins)
        return locate_box(grid, points, np.zeros(2))


class MaternField(Distribution):
    """The distribution of a Matérn field on a grid.

    Its parameters are the amplitude, the range, the smoothness, the nugget, and each axis's
    `laplacian_eigenvalues`.
    """

    name = "matern_field"
    signature = "(),(),(),(),(m),(n)->(m,n)"

    @staticmethod
    def variances(*parameters: Tensor) -> Tensor:
        """Return the variance of each cosine mode."""
        amplitude, reach, nu, nugget, along, across = parameters
        shares = (1 + reach**2 * (along[:, None] + across) / (8 * nu)) ** (-nu - 1)
        return amplitude**2 * shares / shares.mean() + nugget**2

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        modes = rng.normal(0, self.variances(*parameters) ** 0.5)
        return cosines(len(modes)) @ modes @ cosines(modes.shape[1]).T

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        along, across = (cosines(side.type.shape[-1]) for side in parameters[-2:])
        modes, variances = pt.dot(pt.dot(along.T, value), across), self.variances(*parameters)
        return -pt.sum(modes**2 / variances + pt.log(2 * np.pi * variances)) / 2

    def start(self, *parameters: Tensor) -> Tensor:
        return pt.outer(0 * parameters[-2], parameters[-1])


def default_grid(record: Record, is_coarse: bool = False) -> tuple[int, int]:
    """Return a grid whose pixels are somewhat smaller than the distance to a third neighbour.

    Their numbers are multiples of the cells', and there are about 128² at most, or if it
    `is_coarse`, 64².
    """
    natural, side = natural_lengths(record.lengths), len(record.cells.edges[0]) - 1
    most = MOST_DEFAULT_PIXELS // 4 if is_coarse else MOST_DEFAULT_PIXELS
    points, per_length = np.unique(record.tallies[0], axis=0) / natural, 0.0
    if len(points) > NEIGHBOUR_RANK:
        distances = KDTree(points).query(points[:: len(points) // 2000 + 1], NEIGHBOUR_RANK + 1)[0]
        per_length = min(PIXELS_PER_DISTANCE / np.median(distances[:, -1]), most**0.5)
    sizes = side * np.maximum(np.round(per_length * record.lengths / natural / side), 1)
    if sizes.prod() > most and sizes.max() > side:
        sizes[sizes.argmax()] -= side
    return int(sizes[0]), int(sizes[1])
