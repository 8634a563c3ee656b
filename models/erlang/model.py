"""The Erlang mixture of Kim and Kottas (2022), in time and in the plane.

    λ(t) = Σⱼ ωⱼ ga(t | j, 1/θ),   ωⱼ ~ Gamma(c₀ θ / b, c₀),   j = 1, …, J

ga is the gamma density, and the weights ωⱼ are the increments of a gamma process.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import ErlangStep, SpatialErlangStep
from pymc_intensity.custom_steps.erlang.basis import LOG_FACTORIALS, MAX_COMPONENTS
from pymc_intensity.custom_steps.erlang.kernel import ErlangKernel
from pymc_intensity.custom_steps.erlang.spatial_kernel import SpatialErlangKernel
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.layout import PointLayout
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.models.builder import Builder, FitWarning, UnsuitableDataError, per_axis
from pymc_intensity.models.distributions import LogGammaMatrix, LogGammas, lomax
from pymc_intensity.models.erlang.curve import ErlangMixture, SpatialErlangMixture, short_reach
from pymc_intensity.models.erlang.resolution import components_by_pilot, components_for_a_peak
from pymc_intensity.models.recipe import zoo_model

# The default number of components along each axis of a map.
SPATIAL_COMPONENTS = 70
# The most along each axis, since every draw holds the square of this number.
MAX_SPATIAL_COMPONENTS = 200
# A map is refused if the sampler would impute this many times the events that were seen.
MOST_IMPUTED = 20


@zoo_model
def erlang_mixture(
    events: Events,
    *,
    components: int | None = None,
    scale: Prior | Sequence[Prior] | None = None,
    precision: Prior | None = None,
    spacing: Prior | None = None,
    summarise: bool | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A smooth rate: Erlang densities of rising shape, weighted by a gamma process.

    Detail is finest at the window's start. The model's variables are `log_weights` (log ω),
    `precision`, `spacing`, and `scale`, or in the plane `scale_x` and `scale_y`.

    Parameters
    ----------
    events : Events
        Times, counts, or points in the plane.
    components : int
        J, per axis. The mixture reaches about J·θ into the window. In time, by default, the
        window over the prior median of θ, or up to 400 where a quick fit finds clear evidence for
        more; in the plane 70.
    scale : number or distribution; in the plane, also a pair of them
        θ. By default `lomax`, with probability 0.999 below the window's length. Where the data have
        raised J, its tail from the θ at which the mixture just reaches the last event.
    precision : number or distribution
        c₀: the smaller, the fewer weights matter. By default exponential with mean 10.
    spacing : number or distribution
        b, the inverse of the prior mean rate. By default exponential, with the events' mean
        spacing as its mean.
    summarise : bool
        Whether sums over exact times use two points per short interval, at a cost that does not
        grow with the events. By default beyond 2,000 events.
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> erlang_mixture(datasets.coal(), components=50).free_RVs
    [precision, spacing, scale, log_weights]
    """
    builder = Builder("erlang_mixture", events, dimensions=(1, 2))
    builder.overdisperse(overdispersed, overdispersion)
    record, planar = builder.record, events.ndim == 2
    # A Lomax of shape 2 exceeds x with probability (1 + x/d)^(−2).
    lomax_scales = record.lengths / ((1 - 0.999 ** (1 / events.ndim)) ** -0.5 - 1)
    size = 0
    if components is None and scale is None and not planar:
        usual = int(record.length / lomax_scales[0] / (2**0.5 - 1))
        needed, builder.chose_resolution = components_for_a_peak(record, usual), True
        needed = builder.resolution(needed, partial(components_by_pilot, record, needed))
        if needed > usual:
            size, last = needed, record.quantiles(np.ones(1))[0]
            scale = pm.Pareto.dist(2, last / size)
    named = per_axis("scale", scale, [lomax(d) for d in lomax_scales])
    precision = pm.Exponential.dist(0.1) if precision is None else precision
    spacing = pm.Exponential.dist(record.mean_rate) if spacing is None else spacing
    hyper = [
        builder.hyperparameter(name, value)
        for name, value in {"precision": precision, "spacing": spacing, **named}.items()
    ]
    scales = [h.tensor for h in hyper[2:]]
    size = size or _checked_components(
        components, dict(zip(named, hyper[2:], strict=True)), record.lengths
    )

    dims = ("component_x", "component_y") if planar else ("component",)
    builder.model.add_coords({dim: np.arange(1, size + 1) for dim in dims})
    cell = np.prod([h.quantile(0.5) for h in hyper[2:]])
    start = np.full((size,) * events.ndim, np.log(cell * record.mean_rate))
    shape = hyper[0].tensor * pt.prod(pt.stack(scales)) / hyper[1].tensor
    law = LogGammaMatrix if planar else LogGammas
    log_weights = builder.model.register_rv(
        law.dist(shape, hyper[0].tensor, start), "log_weights", dims=dims
    )
    _observe(builder, log_weights, scales, size)

    summarise = builder.summarising(summarise, visits_empty_steps=True)
    if planar:
        parts = Likelihood.of(builder.seen)
        replicates = parts.piece_exposure.max()
        if replicates > MOST_IMPUTED * parts.piece_exposure.mean():
            raise UnsuitableDataError(
                "erlang_mixture imputes the events of the whole box around the window, at the "
                f"highest exposure. Those would be over {MOST_IMPUTED} times as many as were seen."
            )
        plane = SpatialErlangKernel(builder.seen.tallies[0], record.lengths, replicates, size)
        if (parts.piece_exposure < replicates).any():
            plane.hidden = lambda points: 1 - parts.exposure_at(points) / replicates
        builder.use_step(SpatialErlangStep, plane, [log_weights], hyper)
    else:
        # The components widen as √t, and so do the intervals.
        groups = record.length * np.linspace(0, 1, 12 * int(size**0.5) + 21) ** 2
        layout = PointLayout.of(builder.seen, groups if summarise else None)
        builder.use_step(ErlangStep, ErlangKernel(layout, size), [log_weights], hyper)
    curve = SpatialErlangMixture if planar else ErlangMixture
    return builder.finish(curve(list(named), builder.fixed, summarise=summarise), components=size)


def _checked_components(
    components: int | None, scales: dict[str, Hyperparameter], lengths: Array
) -> int:
    """Return the number of components, and warn if they cannot reach the window's end."""
    planar = len(scales) > 1
    most = MAX_SPATIAL_COMPONENTS if planar else MAX_COMPONENTS
    if components is None:
        needed = max(
            length / h.quantile(0.5) for h, length in zip(scales.values(), lengths, strict=True)
        )
        if all(h.variable is None for h in scales.values()):
            # A fixed θ cannot stretch to keep the far end from sagging, so add spare components.
            needed += 3 * needed**0.5 + 1
        elif planar:
            needed = SPATIAL_COMPONENTS
        components = int(np.clip(needed, 1, most))
    size = checks.positive_integer("components", components, most)
    for (name, hyper), length in zip(scales.items(), lengths, strict=True):
        if size * hyper.quantile(0.9) < length * (1 - 1e-9):
            checks.warn(
                short_reach(name, size, size * hyper.quantile(0.5), "the window's length", length),
                FitWarning,
            )
    return size


def _observe(builder: Builder, log_weights: Tensor, scales: list[Tensor], size: int) -> None:
    """Add the likelihood. An Erlang density and its integral both follow from Poisson's terms."""

    def log_poisson(axis: int, positions: Array) -> Tensor:
        """Return log Pois(j; t/θ), by (position, j)."""
        with np.errstate(divide="ignore"):
            logs = pt.as_tensor(np.maximum(np.log(positions), -1e9))  # so that 0 · log 0 is 0
        x, log_x = pt.as_tensor(positions) / scales[axis], logs - pt.log(scales[axis])
        return log_x[:, None] * np.arange(size) - x[:, None] - LOG_FACTORIALS[:size]

    def log_intensity(points: Array) -> Tensor:
        logs = [
            log_poisson(axis, points[:, axis]) - pt.log(scale) for axis, scale in enumerate(scales)
        ]
        if len(scales) == 1:
            return pt.logsumexp(logs[0] + log_weights, axis=1)
        return pt.log(pt.sum((pt.exp(logs[0]) @ pt.exp(log_weights)) * pt.exp(logs[1]), axis=1))

    def integrals(edges: tuple[Array, ...]) -> Tensor:
        beyond = [
            pt.cumsum(pt.exp(log_poisson(axis, side)), axis=1) for axis, side in enumerate(edges)
        ]
        masses = [pt.maximum(survival[:-1] - survival[1:], 0) for survival in beyond]
        total = masses[0] @ pt.exp(log_weights)
        return total if len(scales) == 1 else (total @ masses[1].T).ravel()

    builder.observe(log_intensity, integrals)
