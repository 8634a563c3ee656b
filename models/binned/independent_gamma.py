"""Independent gamma priors on a piecewise constant rate (Gugushvili, Section 2, and Jensen).

The rate is ψₖ in bin k, with ψₖ ~ Gamma(α, β) independently. The number of bins may have a prior.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_intensity._types import Array, Positions
from pymc_intensity.custom_steps import ConjugateGammaStep
from pymc_intensity.custom_steps.binned.conjugate_kernel import ConjugateGammaKernel
from pymc_intensity.custom_steps.distributions.densities import slot_of
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.events import Events
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.binned import partitions
from pymc_intensity.models.binned.independent_curve import IndependentBins
from pymc_intensity.models.binned.piecewise import observe_piecewise
from pymc_intensity.models.builder import Builder, is_prior
from pymc_intensity.models.recipe import zoo_model


@zoo_model
def independent_gamma(
    events: Events,
    *,
    bins: Prior | Positions | None = None,
    shape: Prior | ArrayLike = 1.0,
    rate: Prior | ArrayLike | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A Bayesian histogram: a rate that is constant on bins, each with its own gamma prior.

    The model's variables are `heights` (ψ, the rate in each bin) and, given a prior, `bins`.
    `conjugate_posterior` gives the same posterior without sampling.

    Parameters
    ----------
    events : Events
        Times or counts.
    bins : int, edges, discrete distribution or "empirical"
        N, the bins' edges, or a prior on N (Appendix C), restricted to N ≥ 1. "empirical" takes
        the N with the largest marginal likelihood (Section 2.5). By default N is twice the cube
        root of the number of events, or for counts the rule of `gamma_chain`, unless Akaike's
        criterion clearly prefers another number.
    shape : number, one per bin, or distribution
        α, the prior's weight in events.
    rate : number, one per bin, distribution or "empirical"
        β, the prior's weight in exposure, so that α/β is the prior mean of the rate. By default
        that mean is the events' mean rate; "empirical" solves Eq. (7).
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> independent_gamma(datasets.coal(), bins=pm.DiscreteUniform.dist(1, 50)).free_RVs
    [bins, heights]
    """
    builder = Builder("independent_gamma", events)
    builder.overdisperse(overdispersed, overdispersion)
    model, record = builder.model, builder.record
    if overdispersed and isinstance(bins, str):
        raise ValueError(
            "Empirical Bayes chooses bins for Poisson counts: give a number or a prior."
        )
    builder.chose_resolution = bins is None
    # The kernel only reads these hyperparameters, so they go without their compiled priors. Where
    # one has a prior, the partitions get the value 1 for it, which its draws then multiply.
    hyper = {
        name: Hyperparameter(variable=builder.hyperparameter(name, value).variable)
        for name, value in (("shape", shape), ("rate", rate))
        if is_prior(value)
    }
    if hyper and (isinstance(bins, str) or isinstance(rate, str)):
        raise ValueError("Empirical Bayes needs numbers for shape and rate, not priors.")
    multipliers = "shape", "shape" if rate is None else "rate"  # a default rate follows the shape
    parts, numbers, log_prior = partitions.candidates(
        builder, bins, 1.0 if is_prior(shape) else shape, 1.0 if is_prior(rate) else rate
    )
    widest = max(parts, key=lambda part: len(part.counts))
    size = len(widest.counts)
    edges = np.array([np.pad(p.edges, (0, size + 1 - len(p.edges)), "edge") for p in parts])

    model.add_coord("bin", np.arange(size))
    with model:
        state = []
        if is_prior(bins):
            probabilities = np.bincount(numbers, np.exp(log_prior))
            state = [pm.Categorical("bins", probabilities)]
        alpha, beta = (hyper[name].tensor if name in hyper else 1.0 for name in multipliers)
        heights = pm.Gamma("heights", alpha * widest.shape, beta * widest.rate, dims="bin")
    if state:
        _observe_random_bins(builder, edges, numbers, state[0], heights)
    else:
        observe_piecewise(builder, widest.edges, heights)

    layouts = [BinLayout(builder.seen, part.edges) for part in parts]
    slots = slot_of(multipliers[0], hyper), slot_of(multipliers[1], hyper)
    kernel = ConjugateGammaKernel(layouts, numbers, log_prior, widest.shape, widest.rate, slots)
    builder.use_step(ConjugateGammaStep, kernel, [heights, *state], list(hyper.values()))
    tolerance = float(record.tolerance[0])
    search = None
    if partitions.is_searched(bins):
        search = {
            "shape": float(widest.shape[0]),
            "rate": rate if isinstance(rate, str | None) else float(widest.rate[0]),
        }
    curve = IndependentBins(
        edges,
        numbers,
        log_prior,
        widest.shape,
        widest.rate,
        tolerance,
        bool(state),
        not hyper,
        search,
    )
    return builder.finish(curve, bins="prior" if state else size)


def _observe_random_bins(
    builder: Builder, table: Array, numbers: Array, bins: Tensor, heights: Tensor
) -> None:
    """Add the likelihood under the row of edges in `table` that the variable `bins` picks.

    The bins that a row does not use have no width.
    """
    rows = np.minimum(np.searchsorted(numbers, np.arange(numbers[-1] + 1)), len(numbers) - 1)
    row = pt.as_tensor(rows)[pt.clip(bins, 0, numbers[-1])]
    edges = pt.as_tensor(table)[row]
    inner = np.where(table < table[0, -1], table - builder.record.tolerance[0], np.inf)[:, 1:]

    def log_intensity(points: Array) -> Tensor:
        return pt.log(heights)[pt.searchsorted(pt.as_tensor(inner)[row], points[:, 0], "right")]

    def integrals(pieces: tuple[Array, ...]) -> Tensor:
        low, high = pieces[0][:-1, None], pieces[0][1:, None]
        return pt.maximum(pt.minimum(high, edges[1:]) - pt.maximum(low, edges[:-1]), 0) @ heights

    builder.observe(log_intensity, integrals)
