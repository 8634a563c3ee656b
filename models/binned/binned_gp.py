"""The binned log-Gaussian Cox process of Gugushvili et al., Appendix B.

    log λₖ = log(mean rate) + f(middle of bin k),   f ~ GP(constant + Matérn 3/2)

`waves.py` represents f by a finite basis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps import BinnedGPStep
from pymc_intensity.custom_steps.binned.waves_kernel import BinnedGPKernel, log_heights
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import box_edges, locate, midpoints, overlaps
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned import bins as binning
from pymc_intensity.models.binned.piecewise import Piecewise, observe_piecewise
from pymc_intensity.models.binned.resolution import bins_for_a_smooth_prior
from pymc_intensity.models.binned.waves import add_waves, waves_on
from pymc_intensity.models.builder import Builder, per_axis
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.gaussian_process.covariance import Covariance, gp_hyperparameters
from pymc_intensity.models.recipe import zoo_model

# The paper's rule gives at most so many bins. Only a pilot fit's evidence leads to more.
MOST_BY_RULE = 100
# The default number of bins along each side of a map, with which a fit takes seconds.
PLANE_BINS = 16
# The time grows as the square of the bins, and with this many a fit takes a minute or two.
MOST_BY_PILOT = 512
# The most bins along one side, by the number of dimensions. The sampler's matrices are dense.
MAX_BINS = {1: 1000, 2: 40}
LATENT = ("heights", "waves")


@dataclass(frozen=True, eq=False)
class BinnedGP(Piecewise):
    """The curve of `binned_gp` in time, which is constant on each bin."""

    kind = "binned_gp"
    latent = LATENT


@dataclass(frozen=True, eq=False)
class Tiles(Curve):
    """The curve of `binned_gp` in the plane, where λ is `heights[i, j]` on the tile (i, j)."""

    kind = "tiles"
    latent = LATENT
    edges_x: Array
    edges_y: Array
    tolerance: Array

    @property
    def variables(self) -> tuple[str, ...]:
        return ("heights",)

    def resolution_in_words(self, draws: Draws) -> str:
        return f"{len(self.edges_x) - 1} by {len(self.edges_y) - 1} bins"

    def compact(self, name: str, values: Array) -> Array:
        """Round a large array of waves, so that the saved file is smaller.

        No rate changes by that, since the rate follows from the heights alone.
        """
        huge = name == "waves" and values.size > 2**20
        return super().compact(name, np.round(values * 256) / 256 if huge else values)

    def tile_of(self, points: Array) -> tuple[Array, Array]:
        """Return the bin in x and the bin in y of each point."""
        return (
            locate(self.edges_x, points[:, 0], self.tolerance[0]),
            locate(self.edges_y, points[:, 1], self.tolerance[1]),
        )

    def shared(self, edges: tuple[Array, ...]) -> tuple[Array, Array]:
        """Return the matrices to the left and right of the heights that integrate over boxes."""
        along, across = map(overlaps, (self.edges_x, self.edges_y), edges)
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

    The process is `pm.gp.HSGP`'s. The model's variables are `waves`, `amplitude` and the length
    scales. The result also holds `heights`, the rate in each bin.

    Parameters
    ----------
    events : Events
        Times, counts, or points in the plane.
    bins : int; in the plane, also a pair
        By default as for `gamma_chain` but at most about 512, and 16 by 16 in the plane.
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
    edges = _edges(builder, bins)
    builder.chose_resolution = bins is None and length_scale is None
    priors = list(gp_hyperparameters(builder, amplitude, length_scale).values())
    dims = ("bin",) if events.ndim == 1 else ("bin_x", "bin_y")
    shape, seen = [len(side) - 1 for side in edges], builder.seen
    model.add_coords({dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)})
    curve = (
        BinnedGP(edges[0], float(record.tolerance[0]))
        if events.ndim == 1
        else Tiles(edges[0], edges[1], record.tolerance)
    )
    totals, data = _totals(seen, curve, record.mean_rate), (seen.tallies[1], seen.exposure.values)
    # The waves' meaning must not depend on which data are seen, or on how another model shows them.
    all_totals = _totals(record, curve, record.mean_rate)(record.tallies[1], record.exposure.values)
    counts, exposure = (values / builder.dispersion for values in all_totals)
    typical = np.array([h.quantile(0.5) for h in priors])
    # The process runs on a window of side 1, so that no unit enters it.
    sites = [midpoints(side) / side[-1] for side in edges]
    waves = waves_on(sites, ring, typical[1:] / record.lengths, counts, exposure)
    waves = replace(waves, usual_lengths=typical[1:])
    amplitude, *lengths = (h.tensor for h in priors)
    variable, logs = add_waves(model, waves, amplitude, pt.stack(lengths))
    logs = np.log(record.mean_rate) + (logs[0] if events.ndim == 1 else logs)
    with model:
        heights = pm.Deterministic("heights", pt.exp(logs), dims=dims)

    mean_rate = record.mean_rate

    def quick_heights(values: Mapping[str, Array]) -> Array:
        hyper = [h.value if h.variable is None else values[h.variable.name] for h in priors]
        logs = log_heights(waves, values["waves"], np.array(hyper))
        return mean_rate * np.exp(logs).reshape(shape)

    heights.tag.intensity_value = quick_heights
    if isinstance(curve, BinnedGP):
        observe_piecewise(builder, edges[0], heights)
    else:
        _observe_tiles(builder, curve, heights, logs)
    builder.use_step(BinnedGPStep, BinnedGPKernel(waves, totals, data, typical), [variable], priors)
    return builder.finish(curve, bins=shape[0] if events.ndim == 1 else shape)


def _observe_tiles(builder: Builder, tiles: Tiles, heights: Tensor, logs: Tensor) -> None:
    """Add the likelihood of points in the plane."""

    def integrals(boxes: tuple[Array, ...]) -> Tensor:
        along, across = tiles.shared(boxes)
        return (along @ heights @ across).ravel()

    builder.observe(lambda points: logs[*map(pt.constant, tiles.tile_of(points))], integrals)


def _totals(
    record: Record, curve: BinnedGP | Tiles, level: float
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return a function that turns the record's counts and exposure into totals by bin.

    The totals are each bin's count, and its expected count at the rate `level`.
    """
    if isinstance(curve, BinnedGP):
        layout = BinLayout(record, curve.edges)
        return lambda counts, exposure: layout.totals(counts, level * exposure)
    parts = Likelihood.of(record)
    along, across = curve.shared(parts.edges)
    areas = along.T @ parts.piece_exposure.reshape(len(along), -1) @ across.T
    tiles = np.ravel_multi_index(curve.tile_of(record.tallies[0]), areas.shape)
    means = level * areas.ravel() / record.exposure.values
    return lambda counts, exposure: (1.0 * np.bincount(tiles, counts, areas.size), means * exposure)


def _edges(builder: Builder, bins: int | Sequence[int] | None) -> list[Array]:
    """Return the bins' edges along each axis, as offsets."""
    events, record = builder.events, builder.record
    if events.ndim == 2:
        numbers = per_axis("bins", bins, [PLANE_BINS] * 2).items()
        sizes = [checks.positive_integer(name, n, MAX_BINS[2]) for name, n in numbers]
        return list(box_edges(record.lengths, sizes))
    if bins is None:
        usual = min(binning.default_number(record), MOST_BY_RULE)
        pilot = partial(bins_for_a_smooth_prior, record, usual, MOST_BY_PILOT)
        number = builder.resolution(usual, pilot)
        return [binning.even_edges(record, min(number, MAX_BINS[1]))]
    return [binning.chosen_edges(events, checks.positive_integer("bins", bins, MAX_BINS[1]))]
