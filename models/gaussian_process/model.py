"""The sparse Gaussian process of Kom Samo and Roberts (2015), in one to three dimensions.

    log λ(s) = m* + k(s, Z) K⁻¹ G,   G ~ Normal(0, K),   K = k(Z, Z)

G are the process's values at the inducing points Z. The integral of λ is found by quadrature.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array, Length, Positions
from pymc_intensity.custom_steps import SparseGPStep
from pymc_intensity.custom_steps.gaussian_process.basis import JITTER
from pymc_intensity.custom_steps.gaussian_process.density import GPProblem
from pymc_intensity.custom_steps.gaussian_process.kernel import GPLayout, SparseGPKernel
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.events.storage.layout import PointLayout
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder, UnsuitableDataError, sum_by
from pymc_intensity.models.gaussian_process.covariance import (
    RESOLUTION,
    Covariance,
    gp_hyperparameters,
    has_small_clusters,
    shortest_scales,
)
from pymc_intensity.models.gaussian_process.curve import ConditionalMean, MomentMatched
from pymc_intensity.models.gaussian_process.inducing import MAX_INDUCING, InducingPoints, choose
from pymc_intensity.models.gaussian_process.warping import Warp, gain_from_warping
from pymc_intensity.models.overdispersion import rough_dispersion
from pymc_intensity.models.quadrature import Rule
from pymc_intensity.models.recipe import VARIANTS, Variant, zoo_model

LIKELIHOODS = {"conditional_mean": ConditionalMean, "moment_matched": MomentMatched}
# The quadrature's nodes per shortest length scale, by dimension. Space has fewer, for their cost.
NODES_PER_SCALE = {1: 4.0, 2: 3.0, 3: 2.5}
# By default, inducing points are added until they explain this share of the variance. A judgement.
UTILITY = 0.98
# This share of the utility comes from the whole window, so that empty stretches get points too.
COVERAGE = 0.5
# The most inducing points by default, which keeps a default fit's time bearable.
MOST_BY_DEFAULT = 150
# A warp is tried if it raises the log evidence by this much. It has twelve knots, and gains up to
# about 2.5 where none is needed.
CLEAR_GAIN_FROM_WARPING = 5.0
# The most quadrature nodes. The moment-matched likelihood needs a matrix of all their pairs.
MAX_NODES = {"conditional_mean": 100_000, "moment_matched": 4000}


@zoo_model
def sparse_gp(
    events: Events,
    *,
    kernel: str = "squared_exponential",
    inducing: int | Positions | InducingPoints | None = None,
    amplitude: Prior | None = None,
    length_scale: Prior | Length | Sequence[Prior] | None = None,
    mean: float | None = None,
    periodic: bool | None = None,
    adaptive: bool = False,
    likelihood: str = "conditional_mean",
    nodes_per_scale: float | None = None,
    summarise: bool | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A smooth rate, whose logarithm is a Gaussian process's mean given its inducing values.

    The model's variables are `whitened` (the inducing values, as standard normals), `amplitude`,
    and `length_scale`, or in space `length_scale_x` and so on.

    Parameters
    ----------
    events : Events
        Times, counts, or points in 2 or 3 dimensions.
    kernel : "squared_exponential", "matern32", "matern52" or "periodic"
        The last is the squared exponential on a circle.
    inducing : int, positions, or the result of `inducing_points`
        By default Algorithm 1 takes as many as the shortest plausible length scale needs.
    amplitude : number or distribution
        h, the prior standard deviation of log λ. By default Weibull, with a median of 1.4. The
        paper's prior is `scaled_sigmoid(10)`.
    length_scale : number, duration or distribution; in space, also one per axis
        By default inverse gamma, reaching down to the finest detail that the counts show.
    mean : float
        m*, the prior mean of log λ. By default the log of the mean rate.
    periodic : bool
        Whether the window's end joins its start. By default, whether the events are folded.
    adaptive : bool
        Whether the length scale varies along the window, as a quick first fit finds that it should.
        It suits a sharp peak beside calm stretches. For times and counts that are not periodic.
    likelihood : "conditional_mean" or "moment_matched"
        The second is the paper's Eq. (12), which raises `RunawayError` where it runs away.
    nodes_per_scale : float
        Gauss–Legendre nodes per shortest length scale, on each axis: 4, 3 or 2.5 by dimension.
    summarise : bool
        As for `erlang_mixture`.
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> sparse_gp(datasets.coal(), kernel="matern52", inducing=12).free_RVs
    [amplitude, length_scale, whitened]
    """
    builder = Builder("sparse_gp", events, dimensions=(1, 2, 3))
    builder.overdisperse(overdispersed, overdispersion)
    record = builder.record
    if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
        raise ValueError(f"likelihood must be one of {list(LIKELIHOODS)}, not {likelihood!r}.")
    if likelihood == "moment_matched" and record.is_counts:
        raise UnsuitableDataError("The moment-matched likelihood needs positions, not counts.")
    if likelihood == "moment_matched" and builder.host and builder.host.name == "latent":
        raise ValueError(
            "The moment-matched likelihood is no prior on a curve, so it cannot be latent."
        )
    if mean is not None and not (checks.is_number(mean) and np.isfinite(mean)):
        raise ValueError(f"mean must be a number, the prior mean of log λ, not {mean!r}.")
    covariance = Covariance.chosen(record, kernel, periodic)
    if adaptive:
        if events.ndim > 1 or covariance.period:
            raise ValueError(
                "adaptive=True is for times or counts, and not with a periodic kernel."
            )
        warp = Warp.of(record, builder.dispersion)
        usual = record.length / warp.warped[-1]
        covariance = replace(
            covariance, warp=np.array([warp.edges * record.length, warp.warped * usual])
        )
        amplitude = pm.Exponential.dist(1) if amplitude is None else amplitude
        length_scale = (
            pm.LogNormal.dist(np.log(usual), 0.4) if length_scale is None else length_scale
        )
    amplitude = pm.Weibull.dist(2, 1.7) if amplitude is None else amplitude
    hyper = gp_hyperparameters(builder, amplitude, length_scale)
    piloted = builder.piloted and length_scale is None
    shortest = shortest_scales(record, list(hyper.values())[1:], piloted)
    builder.chose_resolution = inducing is None and (adaptive or length_scale is None)
    if length_scale is None and inducing is None and has_small_clusters(record):
        shortest = record.lengths / RESOLUTION[2][1]  # the posterior will lie in the prior's tail
    points = _inducing_offsets(events, inducing, covariance, shortest)
    # More points than the prior calls for let the curve be finer, and the rule must keep up.
    shortest /= max(1, (len(points) / np.prod(record.lengths / shortest + 1)) ** (1 / events.ndim))
    per_scale = NODES_PER_SCALE[events.ndim] if nodes_per_scale is None else nodes_per_scale
    densities = checks.positive_number("nodes_per_scale", per_scale) / shortest
    densities *= covariance.steepest
    nodes = int(np.prod(densities * record.lengths + 1))
    checks.positive_integer("The number of quadrature nodes", nodes, MAX_NODES[likelihood])

    level = float(np.log(record.mean_rate) if mean is None else mean)
    curve = LIKELIHOODS[likelihood](
        inducing=points,
        densities=densities,
        family=covariance.family,
        period=covariance.period,
        mean=level,
        names=list(hyper),
        fixed=builder.fixed,
        warp=covariance.warp,
        summarise=builder.summarising(summarise, visits_empty_steps=True),
    )
    builder.model.add_coord("inducing", np.arange(len(points)))
    with builder.model:
        whitened = pm.Normal("whitened", dims="inducing")
    _observe(builder, curve, whitened, *(h.tensor for h in hyper.values()))
    typical = np.array([h.quantile(0.5) for h in hyper.values()])
    step = SparseGPKernel(_layout(curve, builder.seen), typical)
    builder.use_step(SparseGPStep, step, [whitened], list(hyper.values()))
    return builder.finish(curve, kernel=kernel, inducing=len(points), likelihood=likelihood)


def _warping_helps(events: Events) -> bool:
    """Say whether a quick fit clearly prefers a length scale that varies."""
    record = events.record
    if record.ndim > 1 or record.periodic or not record.n_events:
        return False
    return gain_from_warping(record, rough_dispersion(record)) > CLEAR_GAIN_FROM_WARPING


VARIANTS["sparse_gp_adaptive"] = Variant("sparse_gp", {"adaptive": True}, _warping_helps)


def _inducing_offsets(
    events: Events, inducing: Any, covariance: Covariance, shortest: Array
) -> Array:
    """Return the inducing points that the option `inducing` asks for, as offsets."""
    if isinstance(inducing, InducingPoints):
        inducing = inducing.points
    if inducing is None or np.ndim(inducing) == 0:
        most = MOST_BY_DEFAULT if inducing is None else inducing
        most = checks.positive_integer("inducing", most, MAX_INDUCING)
        # A given number of points is spread for the length scale that so many can serve.
        served = (np.prod(events.record.lengths / shortest) / most) ** (1 / events.ndim)
        lengths = shortest * (max(served, 1) if inducing is None else served)
        goal = UTILITY if inducing is None else 1.0
        draws = np.append(1.0, lengths)[None]
        # In space, few distinct coordinates per axis keep the curves within the nodes' reach.
        spacings = lengths / 1.5 if events.ndim > 1 else None
        return choose(events.record, covariance, draws, COVERAGE, goal, most, spacings)[0]
    points = events.axis.offsets("inducing", inducing)
    checks.positive_integer("The number of inducing points", len(points), MAX_INDUCING)
    return points


def _layout(curve: ConditionalMean, record: Record) -> GPLayout:
    """Return the data and the quadrature as the compiled kernel reads them."""
    matched, embed = isinstance(curve, MomentMatched), curve.covariance.embed
    even = np.linspace(0, record.length, int(curve.densities[0] * record.length) + 2)
    groups = even if curve.summarise else None
    parts = Likelihood.of(record.as_exact() if matched else record, groups)
    rule, spans = curve.whole_rule(record), len(parts.span_counts)
    numbers = np.full(len(rule.nodes), -1)
    if spans:
        rule = Rule.over(parts.edges, curve.densities).weighted(parts.piece_exposure)
        numbers = parts.piece_spans[rule.boxes]
    problem = GPProblem(
        family=curve.family,
        matched=matched,
        floors=curve.floors,
        inducing=embed(curve.inducing),
        points=embed(parts.points),
        point_counts=parts.point_counts.astype(float),
        nodes=embed(rule.nodes),
        weights=rule.weights * np.exp(curve.mean),
        groups=np.where(numbers < 0, spans + np.cumsum(numbers < 0) - 1, numbers),
        span_counts=parts.span_counts.astype(float),
    )
    pieces = locate(record.exposure.edges, rule.nodes[:, 0])
    return GPLayout(problem, PointLayout(record, parts, groups), pieces, embed)


def _observe(
    builder: Builder, curve: ConditionalMean, whitened: Tensor, amplitude: Tensor, *lengths: Tensor
) -> None:
    """Add the likelihood, as a graph of the same arithmetic as the curve's."""
    matched, inducing = isinstance(curve, MomentMatched), curve.inducing
    parts = Likelihood.of(builder.seen.as_exact() if matched else builder.seen)

    def correlations(first: Array, second: Array) -> Tensor:
        floored = [pt.maximum(x, floor) for x, floor in zip(lengths, curve.floors, strict=True)]
        return curve.covariance.between(first, second, floored, pt)

    def explained(points: Array) -> Tensor:
        return pt.linalg.solve_triangular(root, correlations(inducing, points), lower=True)

    root = pt.linalg.cholesky(correlations(inducing, inducing) + JITTER * np.eye(len(inducing)))
    weights = amplitude * pt.linalg.solve_triangular(root.T, whitened, lower=False)

    def log_intensity(points: Array) -> Tensor:
        logs = curve.mean + correlations(points, inducing) @ weights
        if matched:
            logs += amplitude**2 * (1 - pt.sum(explained(points) ** 2, axis=0)) / 2
        return logs

    def penalty() -> Tensor:
        whole = curve.whole_rule(builder.seen)
        masses = pt.exp(log_intensity(whole.nodes)) * whole.weights
        if not matched:
            return masses.sum()
        known = explained(whole.nodes)
        residual = amplitude**2 * (correlations(whole.nodes, whole.nodes) - known.T @ known)
        scale = pt.maximum(masses @ pt.expm1(residual) @ masses / masses.sum(), 1e-12)
        return masses.sum() * pt.log1p(scale) / scale

    rule = Rule.over(parts.edges, curve.densities)
    masses = pt.exp(log_intensity(rule.nodes)) * rule.weights
    pieces = sum_by(masses, rule.boxes, len(parts.piece_exposure))
    if not len(parts.span_counts):
        pieces *= penalty() / (pieces @ parts.piece_exposure)
    builder.observe(log_intensity, lambda _: pieces, parts)
