"""The binned log-Gaussian Cox process of Gugushvili et al., Appendix B, from PyMC's own parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity.events import Events, checks
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import locate, midpoints
from pymc_intensity.events.record import Record, product_points
from pymc_intensity.models import bins as binning
from pymc_intensity.models.builder import Builder, per_axis
from pymc_intensity.models.covariance import Covariance, gp_hyperparameters
from pymc_intensity.models.curve import Curve, Draws
from pymc_intensity.models.piecewise import Piecewise, observe_piecewise
from pymc_intensity.models.recipe import zoo_model

MOST_BY_DEFAULT, PLANE_BINS = 100, 16
MAX_BINS = {1: 1000, 2: 40}
REACH = {1: 3, 2: 2}  # the side of the basis's box, in windows
LATENT = ("heights", "waves")


@dataclass(frozen=True, eq=False)
class BinnedGP(Piecewise):
    kind = "binned_gp"
    latent = LATENT


@dataclass(frozen=True, eq=False)
class Tiles(Curve):
    """λ is `heights[i, j]` on the i-th bin in x and the j-th in y."""

    kind = "tiles"
    latent = LATENT
    edges_x: Array
    edges_y: Array
    tolerance: Array

    @property
    def variables(self) -> tuple[str, ...]:
        return ("heights",)

    def tile_of(self, points: Array) -> tuple[Array, Array]:
        return (
            locate(self.edges_x, points[:, 0], self.tolerance[0]),
            locate(self.edges_y, points[:, 1], self.tolerance[1]),
        )

    def shared(self, edges: tuple[Array, ...]) -> tuple[Array, Array]:
        """Matrices to the left and right of the heights that give the integrals over boxes."""
        along, across = map(binning.overlaps, (self.edges_x, self.edges_y), edges)
        return along.toarray().T, across.toarray()

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(draws["heights"][:, *self.tile_of(points)])

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        along, across = self.shared(edges)
        return (along @ draws["heights"] @ across).reshape(len(draws["heights"]), -1)


@zoo_model
def binned_gp(
    events: Events,
    *,
    bins: Any = None,
    amplitude: Any = None,
    length_scale: Any = None,
    periodic: bool | None = None,
) -> pm.Model:
    """A rate that is constant on a regular grid, with a Matérn 3/2 process as its logarithm.

    The process is `pm.gp.HSGP`'s. The model has no step of its own: NUTS samples `waves`,
    `amplitude` and the length scales. The result also holds `heights`, the rate in each bin.

    Parameters
    ----------
    events : Events
        Times, counts, or points in the plane.
    bins : int; in the plane, also a pair
        By default as for `gamma_chain` but at most 100, and 16 by 16 in the plane.
    amplitude, length_scale, periodic
        As for `sparse_gp`, but the amplitude is by default half-normal with scale 1.5.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> binned_gp(datasets.coal(), bins=24).free_RVs
    [amplitude, length_scale, waves]
    """
    builder = Builder("binned_gp", events, dimensions=(1, 2))
    record, model = builder.record, builder.model
    ring = Covariance.chosen(record, "matern32", periodic).period > 0
    edges = _edges(events, bins)
    priors = list(gp_hyperparameters(builder, amplitude, length_scale).values())
    hyper = [h.tensor for h in priors]
    dims = ("bin",) if events.ndim == 1 else ("bin_x", "bin_y")
    shape = [len(side) - 1 for side in edges]
    model.add_coords({dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)})
    # The process runs on a window of side 1, so that no unit enters it.
    sites = product_points(tuple(midpoints(side) / side[-1] for side in edges))
    expansion = _ring_waves if ring else _waves
    basis, spreads = expansion(pt.stack(hyper[1:]) / record.lengths, sites, shape)
    typical = np.array([h.quantile(0.5) for h in priors[1:]]) / record.lengths
    rotation, strengths = _pinned_directions(
        record, edges, basis * expansion(typical, sites, shape)[1].eval(mode="FAST_COMPILE")
    )
    stretch = pt.sqrt(1 + (hyper[0] * strengths) ** 2)
    model.add_coord("wave", np.arange(basis.shape[1]))
    with model:
        coefficients = (
            hyper[0]
            * spreads
            * pt.dot(pm.Normal("waves", 0, stretch, dims="wave") / stretch, rotation)
        )
        logs = np.log(record.mean_rate) + pt.dot(basis, coefficients).reshape(shape)
        heights = pm.Deterministic("heights", pt.exp(logs), dims=dims)
    if events.ndim == 1:
        observe_piecewise(builder, edges[0], heights)
        return builder.finish(BinnedGP(edges[0], float(record.tolerance[0])), bins=shape[0])
    tiles = Tiles(edges[0], edges[1], record.tolerance)

    def integrals(boxes: tuple[Array, ...]) -> Any:
        along, across = tiles.shared(boxes)
        return (along @ heights @ across).ravel()

    builder.observe(lambda points: logs[tiles.tile_of(points)], integrals)
    return builder.finish(tiles, bins=shape)


def _waves(lengths: Any, sites: Array, shape: list[int]) -> tuple[Array, Any]:
    """PyMC's Hilbert-space basis, down to waves of two bins, and their standard deviations."""
    reach, kernel = REACH[len(shape)], pm.gp.cov.Matern32(len(shape), ls=lengths)
    process = pm.gp.HSGP([reach * n for n in shape], [reach / 2] * len(shape), cov_func=kernel)
    basis, spreads = process.prior_linearized(sites)
    return basis.eval(mode="FAST_COMPILE"), spreads


def _ring_waves(lengths: Any, sites: Array, shape: list[int]) -> tuple[Array, Any]:
    """The Fourier series of the process wrapped around a circle."""
    terms, kernel = np.arange(shape[0]), pm.gp.cov.Matern32(1, ls=lengths)
    frequencies = 2 * np.pi * ((terms + 1) // 2)
    basis = np.cos(sites * frequencies - np.pi / 2 * (terms % 2)) * np.where(terms, 2**0.5, 1)
    return basis, pt.sqrt(kernel.power_spectral_density(pt.as_tensor(frequencies[:, None])))


def _pinned_directions(record: Record, edges: list[Array], root: Array) -> tuple[Array, Array]:
    """A rotation of the waves' coefficients, and how firmly the data hold each new direction.

    Rotated and stretched, they are still standard normals. But NUTS can then learn each one's
    scale, and those that the data hold no longer form a funnel with the amplitude.
    """
    if record.ndim == 1:
        counts = record.count_between(edges[0])
    else:
        counts = np.histogramdd(record.tallies[0], edges)[0].ravel()
    _, strengths, rotation = np.linalg.svd(np.sqrt(counts + 0.5)[:, None] * root)
    return rotation, np.pad(strengths, (0, len(rotation) - len(strengths)))


def _edges(events: Events, bins: Any) -> list[Array]:
    record = events.record
    if events.ndim == 2:
        numbers = per_axis("bins", bins, [PLANE_BINS] * 2).items()
        sizes = [checks.positive_integer(name, n, MAX_BINS[2]) for name, n in numbers]
        return [np.linspace(0, x, n + 1) for x, n in zip(record.lengths, sizes, strict=True)]
    if bins is None:
        return [binning.even_edges(record, min(binning.default_number(record), MOST_BY_DEFAULT))]
    return [binning.chosen_edges(events, checks.positive_integer("bins", bins, MAX_BINS[1]))]
