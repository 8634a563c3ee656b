"""The binned log-Gaussian Cox process of Gugushvili et al., Appendix B, from PyMC's own parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_intensity._types import Length
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import locate, midpoints
from pymc_intensity.events.record import Record, product_points
from pymc_intensity.models.binned import bins as binning
from pymc_intensity.models.binned.piecewise import Piecewise, observe_piecewise
from pymc_intensity.models.builder import Builder, per_axis
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.distributions import Distribution
from pymc_intensity.models.gaussian_process.covariance import Covariance, gp_hyperparameters
from pymc_intensity.models.overdispersion import rough_dispersion
from pymc_intensity.models.recipe import zoo_model

MOST_BY_DEFAULT, PLANE_BINS = 100, 16
MAX_BINS = {1: 1000, 2: 40}
REACH = {1: 3, 2: 2}  # the side of the basis's box, in windows
# Waves that the data hold more firmly than this, against the prior's 1, are whitened together.
LOOSE, MOST_HELD = 0.5, 150
LEVEL_SPREAD = 2.0  # the intercept's prior standard deviation, around the log of the mean rate
LATENT = ("heights", "waves")


class GuidedNormals(Distribution):
    """Standard normals z, as NUTS likes them: whitened by an approximation to their posterior.

    The value is Lᵀ z − `shift` for the first few, and `stretch` · z for the rest. Left as they are,
    the normals that the data hold would form a funnel with the hyperparameters.
    """

    name = "guided_normals"
    signature = "(h,h),(h),(r),(n)->(n)"

    @staticmethod
    def normals(value: Tensor, *parameters: Tensor) -> Tensor:
        (factor, shift, stretch, _), size = parameters, parameters[1].shape[0]
        held = pt.linalg.solve_triangular(factor.T, value[:size] + shift, lower=False)
        return pt.concatenate([held, value[size:] / stretch])

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        factor, shift, stretch, _ = parameters
        return np.append(rng.normal(size=len(shift)) @ factor - shift, rng.normal(0, stretch))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        volume = pt.log(pt.diag(parameters[0])).sum() + pt.log(parameters[2]).sum()
        return -pt.sum(self.normals(value, *parameters) ** 2 + np.log(2 * np.pi)) / 2 - volume

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[-1]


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
    bins: int | Sequence[int] | None = None,
    amplitude: Prior | None = None,
    length_scale: Prior | Length | Sequence[Prior] | None = None,
    periodic: bool | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A rate that is constant on a regular grid, whose log is a level plus a Matérn 3/2 process.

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
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> binned_gp(datasets.coal(), bins=24).free_RVs
    [amplitude, length_scale, waves]
    """
    builder = Builder("binned_gp", events, dimensions=(1, 2))
    builder.overdisperse(overdispersed, overdispersion)
    record, model = builder.record, builder.model
    ring = Covariance.chosen(record, "matern32", periodic).period > 0
    edges = _edges(events, bins)
    priors = list(gp_hyperparameters(builder, amplitude, length_scale).values())
    hyper = [h.tensor for h in priors]
    dims = ("bin",) if events.ndim == 1 else ("bin_x", "bin_y")
    shape = [len(side) - 1 for side in edges]
    model.add_coords({dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)})
    # The process runs on a window of side 1, so that no unit enters it.
    sites = [midpoints(side)[:, None] / side[-1] for side in edges]
    expansion = _ring_waves if ring else _waves
    bases, spreads = expansion(pt.stack(hyper[1:]) / record.lengths, sites)
    typical = np.array([h.quantile(0.5) for h in priors[1:]]) / record.lengths
    usual = expansion(typical, sites)[1].eval(mode="FAST_COMPILE")
    # The last normal is the intercept's. Without it, the data's own mean would pin the total.
    root = np.pad(reduce(np.kron, bases) * usual, [(0, 0), (0, 1)], constant_values=LEVEL_SPREAD)
    gains = pt.concatenate([hyper[0] * spreads / usual, [1.0]])
    order, guide = _guide(
        record, edges, root, gains, rough_dispersion(record) if overdispersed else 1.0
    )
    model.add_coord("wave", np.arange(len(order)))
    with model:
        waves = model.register_rv(GuidedNormals.dist(*guide), "waves", dims=("wave",))
        normals = GuidedNormals.normals(waves, *guide)[np.argsort(order)]
        coefficients = (hyper[0] * spreads * normals[:-1]).reshape([b.shape[1] for b in bases])
        logs = pt.dot(bases[0], coefficients)
        level = np.log(record.mean_rate) + LEVEL_SPREAD * normals[-1]
        logs = level + (logs if events.ndim == 1 else pt.dot(logs, bases[1].T))
        heights = pm.Deterministic("heights", pt.exp(logs), dims=dims)
    if events.ndim == 1:
        observe_piecewise(builder, edges[0], heights)
        return builder.finish(BinnedGP(edges[0], float(record.tolerance[0])), bins=shape[0])
    tiles = Tiles(edges[0], edges[1], record.tolerance)

    def integrals(boxes: tuple[Array, ...]) -> Tensor:
        along, across = tiles.shared(boxes)
        return (along @ heights @ across).ravel()

    builder.observe(lambda points: logs[*map(pt.constant, tiles.tile_of(points))], integrals)
    return builder.finish(tiles, bins=shape)


def _waves(lengths: Any, sites: list[Array]) -> tuple[list[Array], Any]:
    """PyMC's Hilbert-space basis, down to waves of two bins, and their standard deviations.

    The basis is a product over the axes, so each axis's factor is kept apart.
    """
    reach = REACH[len(sites)]

    def expansion(sides: list[Array], lengths: Any) -> Any:
        sizes, kernel = [reach * len(x) for x in sides], pm.gp.cov.Matern32(len(sides), ls=lengths)
        process = pm.gp.HSGP(sizes, [reach / 2] * len(sides), cov_func=kernel)
        return process.prior_linearized(product_points(tuple(x[:, 0] for x in sides)))

    bases = [expansion([side], 1.0)[0].eval(mode="FAST_COMPILE") for side in sites]
    spreads = expansion(sites, lengths)[1]  # with the first axis changing fastest
    return bases, spreads.reshape([b.shape[1] for b in bases[::-1]]).T.ravel()


def _ring_waves(lengths: Any, sites: list[Array]) -> tuple[list[Array], Any]:
    """The Fourier series of the process wrapped around a circle."""
    terms, kernel = np.arange(len(sites[0])), pm.gp.cov.Matern32(1, ls=lengths)
    frequencies = 2 * np.pi * ((terms + 1) // 2)
    basis = np.cos(sites[0] * frequencies - np.pi / 2 * (terms % 2)) * np.where(terms, 2**0.5, 1)
    return [basis], pt.sqrt(kernel.power_spectral_density(pt.as_tensor(frequencies[:, None])))


def _guide(
    record: Record, edges: list[Array], root: Array, gains: Tensor, dispersion: float
) -> tuple[Array, Any]:
    """The waves in order of the data's hold on them, and `GuidedNormals`' parameters.

    The bins' log-rates are `root` @ (`gains` · normals), and the approximation is taken where the
    posterior peaks for gains of 1.
    """
    if record.ndim == 1:
        counts, exposure = record.count_between(edges[0]), record.exposure_between(edges[0])
    else:
        counts = np.histogramdd(record.tallies[0], edges)[0].ravel()
        exposure = record.shares(tuple(edges))
    counts = counts / dispersion
    flat, covariance = exposure * max(counts.sum(), 1) / exposure.sum(), root @ root.T
    logs = np.log((counts + 0.5) / (flat + 0.5))
    for _ in range(10):  # Newton's method
        expected = flat * np.exp(logs)
        pull = counts + expected * (logs - 1)
        logs = covariance @ np.linalg.solve(
            np.eye(len(flat)) + expected[:, None] * covariance, pull
        )
    strengths = np.sqrt(expected @ root**2)
    order = np.argsort(-strengths, kind="stable")
    held, loose = np.split(
        order, [np.clip(np.sum(strengths > LOOSE), 1, min(MOST_HELD, len(order) - 1))]
    )
    curvature = (root[:, held].T * expected) @ root[:, held]
    factor = pt.linalg.cholesky(np.eye(len(held)) + gains[held, None] * curvature * gains[held])
    shift = pt.linalg.solve_triangular(factor, gains[held] * (pull @ root[:, held]), lower=True)
    return order, (
        factor,
        shift,
        pt.sqrt(1 + (gains[loose] * strengths[loose]) ** 2),
        np.zeros(len(order)),
    )


def _edges(events: Events, bins: int | Sequence[int] | None) -> list[Array]:
    record = events.record
    if events.ndim == 2:
        numbers = per_axis("bins", bins, [PLANE_BINS] * 2).items()
        sizes = [checks.positive_integer(name, n, MAX_BINS[2]) for name, n in numbers]
        return [np.linspace(0, x, n + 1) for x, n in zip(record.lengths, sizes, strict=True)]
    if bins is None:
        return [binning.even_edges(record, min(binning.default_number(record), MOST_BY_DEFAULT))]
    return [binning.chosen_edges(events, checks.positive_integer("bins", bins, MAX_BINS[1]))]
