"""The Gaussian processes' covariance functions, default priors, and resolution from the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
from scipy import fft, stats

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.gaussian_process import basis as gp_basis
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior
from pymc_intensity.events.storage.exposure import box_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models import pilots
from pymc_intensity.models.binned.bins import even_edges
from pymc_intensity.models.builder import Builder, is_prior, per_axis

FAMILIES = {
    "squared_exponential": gp_basis.SQUARED_EXPONENTIAL,
    "periodic": gp_basis.SQUARED_EXPONENTIAL,
    "matern32": gp_basis.MATERN_32,
    "matern52": gp_basis.MATERN_52,
}
# Waves are sought in the counts of so many boxes along each axis, by dimension. That is over twice
# the finest resolution below.
BOXES_FOR_WAVES = {1: 256, 2: 32, 3: 12}
# The shape of a length scale's inverse gamma prior. It is small, so that long scales stay possible.
LENGTH_SHAPE = 1.5
# With fewer points than this, a map's counts are too small for `visible_waves`.
FEW_POINTS = 300
# Fine waves count as present if they raise the sum of squares by this much. A judgement.
CLEAR_GAIN = 15.0
# So many half-waves across a map are served by the coarsest default resolution, with room to spare.
COARSE_HALF_WAVES = 6
# By dimension: the fewest and the most length scales across the window that defaults allow for.
RESOLUTION = {1: (16, 100), 2: (8, 14), 3: (4, 6)}
# The most length scales across the window that a pilot tries: enough for a peak of 1/200 of it.
FINEST_PILOT = 300
# With fewer bins than this to a length scale, the binning itself would lower the evidence.
PILOT_BINS_PER_SCALE = 3
# Inducing points and quadrature are laid out for this quantile of a length scale's prior.
SHORTEST_QUANTILE = 0.05


@dataclass(frozen=True, eq=False)
class Covariance:
    """A family of correlations, and the way in which it measures distance.

    With a `period`, distance is the chord of a circle with that circumference. With a `warp`, whose
    rows are offsets and what they become, it is measured in warped time instead.
    """

    family: int
    period: float
    warp: Array | None = None

    @property
    def steepest(self) -> float:
        """How much the warp can shorten a length scale."""
        if self.warp is None:
            return 1.0
        before, after = np.diff(self.warp)
        return float(np.max(after / before))

    @classmethod
    def chosen(cls, record: Record, kernel: str, periodic: bool | None) -> Self:
        """Return the covariance that a model's options `kernel` and `periodic` ask for."""
        if not isinstance(kernel, str) or kernel not in FAMILIES:
            raise ValueError(f"kernel must be one of {list(FAMILIES)}, not {kernel!r}.")
        if kernel == "periodic" and periodic is False:
            raise ValueError("kernel='periodic' contradicts periodic=False.")
        ring = kernel == "periodic" or (record.periodic if periodic is None else periodic)
        if ring and record.ndim > 1:
            raise ValueError("A periodic kernel is for times, not for points in space.")
        return cls(FAMILIES[kernel], record.length if ring else 0.0)

    def embed(self, points: Array) -> Array:
        """Turn (n, d) offsets into (axes, n) positions between which distance is Euclidean."""
        if self.warp is not None:
            times, inside = points[:, 0], np.clip(points[:, 0], 0, self.warp[0, -1])
            return (np.interp(inside, *self.warp) + (times - inside))[None]
        if not self.period:
            return np.array(points.T, dtype=float, order="C")
        radius = self.period / (2 * np.pi)
        return radius * np.array([np.cos(points[:, 0] / radius), np.sin(points[:, 0] / radius)])

    def between(self, first: Array, second: Array, lengths: Any, xp: Any = np) -> Any:
        """Return the correlations of two sets of offsets; with `xp=pytensor.tensor`, as a graph."""
        squares: Any = 0.0
        for axis, (a, b) in enumerate(zip(self.embed(first), self.embed(second), strict=True)):
            # Scaling each side first keeps PyTensor from storing all the differences as a constant.
            length = lengths[min(axis, len(lengths) - 1)]
            squares = squares + ((a / length)[:, None] - b / length) ** 2
        if self.family == gp_basis.SQUARED_EXPONENTIAL:
            return xp.exp(-squares / 2)
        two_nu, quadratic = (3.0, 0.0) if self.family == gp_basis.MATERN_32 else (5.0, 1 / 3)
        r = xp.sqrt(two_nu * squares + 1e-30)  # a root has no gradient at 0
        return (1 + r + quadratic * r**2) * xp.exp(-r)


def visible_waves(record: Record) -> Array:
    """Count, for each axis, the half-waves across the window that stand out from the noise.

    After Anscombe's transform and a cosine transform, each coefficient c has noise of variance 1.
    The low frequencies that maximise Σ (c² − 3) are kept, which is a little stricter than Akaike's
    criterion.
    """
    edges = list(box_edges(record.lengths, BOXES_FOR_WAVES[record.ndim]))
    if record.ndim == 1:
        edges = [record.snap(edges[0])]
        counts, exposure = record.count_between(edges[0]), record.exposure_between(edges[0])
    else:
        counts = np.histogramdd(record.tallies[0], edges)[0]
        exposure = record.shares(tuple(edges)).reshape(counts.shape)
    flat = exposure * counts.sum() / exposure.sum()
    gains = fft.dctn(2 * (np.sqrt(counts + 0.375) - np.sqrt(flat + 0.375)), norm="ortho") ** 2 - 3
    for axis in range(record.ndim):
        gains = gains.cumsum(axis)
    return np.array(np.unravel_index(gains.argmax(), gains.shape))


def has_small_clusters(record: Record) -> bool:
    """Say whether a map of few points has waves finer than the coarsest resolution.

    The square roots of such small counts say next to nothing, so `visible_waves` sees none. Here
    the counts themselves are transformed, and Akaike's criterion judges their coefficients.
    """
    if record.ndim != 2 or not 0 < record.n_events < FEW_POINTS:
        return False
    edges = box_edges(record.lengths, BOXES_FOR_WAVES[2])
    counts = np.histogramdd(record.tallies[0], edges)[0]
    exposure = record.shares(edges).reshape(counts.shape)
    flat = exposure * counts.sum() / exposure.sum()
    gains = (fft.dctn(counts - flat, norm="ortho") ** 2 / flat.mean() - 2).cumsum(0).cumsum(1)
    return bool(
        gains.max() > max(gains[:COARSE_HALF_WAVES, :COARSE_HALF_WAVES].max(), 0) + CLEAR_GAIN
    )


def default_resolution(builder: Builder) -> Array:
    """Return, for each axis, how many of the shortest plausible length scales span the window.

    The rule counts the visible waves. It overlooks a narrow peak, whose waves are many and weak,
    so for events in time a pilot fit tries shorter length scales too.
    """
    record = builder.record
    # Half as many again as the visible waves, and two more, leave room for those just below the
    # noise.
    usual = np.clip(1.5 * visible_waves(record) + 2, *RESOLUTION[record.ndim])
    pilot = partial(_resolution_by_pilot, record, float(usual[0]))
    return np.append(builder.resolution(float(usual[0]), pilot), usual[1:])


def _resolution_by_pilot(record: Record, usual: float, dispersion: float) -> float:
    """Return the resolution that the evidence of quick fits calls for, and at least `usual`."""
    intervals = np.inf if record.counts is None else len(record.counts)
    # A length scale must hold a few events to show, and cannot show within one interval.
    most = min(FINEST_PILOT, record.n_events / 2, intervals)
    if most < usual:
        return usual
    steps = np.arange(-1, 2 * np.log2(most / usual) + 0.5)
    resolutions = usual * 2 ** (steps / 2)
    evidences = []
    for resolution in resolutions:
        edges = even_edges(record, round(PILOT_BINS_PER_SCALE * resolution))
        data = pilots.BinnedCounts.of(record, edges, dispersion)
        evidences.append(pilots.gaussian_process_evidence(data, record.length / resolution))
    if pilots.first_good_enough(evidences) == 0:
        return usual
    # Twice the finest that the data support. That holds the posterior's tail, also where a coarser
    # pilot has won because its bins happen to meet a step.
    finest = resolutions[::-1][pilots.first_good_enough(evidences[::-1])]
    return float(np.clip(2 * finest, usual, FINEST_PILOT))


def gp_hyperparameters(
    builder: Builder,
    amplitude: Prior | None,
    length_scale: Prior | Length | Sequence[Prior] | None,
) -> dict[str, Hyperparameter]:
    """Add the amplitude and a length scale for each axis, and return them by name."""
    record = builder.record
    shortest = record.lengths
    if length_scale is None or isinstance(length_scale, tuple | list | np.ndarray):
        shortest = record.lengths / default_resolution(builder)
    scales = shortest / stats.invgamma.ppf(SHORTEST_QUANTILE, LENGTH_SHAPE)
    named = per_axis(
        "length_scale", length_scale, [pm.InverseGamma.dist(LENGTH_SHAPE, s) for s in scales]
    )
    for name, value in named.items():
        if record.ndim == 1 and not is_prior(value):
            named[name] = builder.events.axis.span(name, value)
    amplitude = pm.HalfNormal.dist(1.5) if amplitude is None else amplitude
    return {n: builder.hyperparameter(n, v) for n, v in {"amplitude": amplitude, **named}.items()}


def shortest_scales(record: Record, lengths: list[Hyperparameter], piloted: bool) -> Array:
    """Return the shortest length scales that inducing points and quadrature must serve.

    They may be shorter if they were `piloted`, which means that a pilot fit chose their prior.
    """
    floor = record.lengths / (FINEST_PILOT if piloted else 2 * RESOLUTION[record.ndim][1])
    return np.clip([h.quantile(SHORTEST_QUANTILE) for h in lengths], floor, record.lengths)
