"""The gamma Markov chain prior of Gugushvili, van der Meulen, Schauer and Spreij.

The rate is ψₖ in bin k, and Eq. (8) of their Section 3 ties each bin to the one before it:

    ψ₁ ~ Gamma(α₁, β₁)
    ζₖ ~ InverseGamma(α_ζ, α_ζ ψₖ₋₁)
    ψₖ ~ Gamma(α_ψ, α_ψ / ζₖ)
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm

from pymc_intensity._types import Array, Positions
from pymc_intensity.custom_steps import GammaChainStep
from pymc_intensity.custom_steps.binned.chain_kernel import GammaChainKernel
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned import bins as binning
from pymc_intensity.models.binned.chain_curve import ChainCurve
from pymc_intensity.models.binned.chain_prior import OpenChain, RingChain
from pymc_intensity.models.binned.piecewise import observe_piecewise
from pymc_intensity.models.binned.resolution import bins_for_a_smooth_prior
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.distributions import VectorLog
from pymc_intensity.models.pilots import MOST_BINS
from pymc_intensity.models.recipe import zoo_model


@zoo_model
def gamma_chain(
    events: Events,
    *,
    bins: int | Positions | None = None,
    smoothness: Prior | Sequence[Prior] | None = None,
    first_shape: float | None = None,
    first_rate: float | None = None,
    periodic: bool | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A rate that is constant on bins, with neighbouring bins tied together.

    The model's variables are `heights` (ψ, the rate in each bin) and `smoothness`.

    Parameters
    ----------
    events : Events
        Times or counts.
    bins : int or edges
        N. By default the paper's rule (Eq. 14), a quarter of the events up to about 50, unless a
        quick fit finds clear evidence for more: up to 2,048, or one for each interval of counts.
        Beyond 1,000 events, the rule's 50 grows as the cube root of their number.
    smoothness : number, distribution, or a pair of them
        α: the log-rate changes by about √(2/α) from bin to bin. By default log-normal around N/2.
        The paper's prior is `pm.Exponential.dist(0.1)`. A pair is (α_ζ, α_ψ), named
        `smoothness_zeta` and `smoothness_psi`; the log-rate drifts upward if α_ζ < α_ψ.
    first_shape, first_rate : float
        α₁ and β₁, of the first bin's gamma prior. By default it is exponential near the rate
        at the window's start. Beside a given `first_rate`, the default shape is the paper's 0.1.
        Beside a given `first_shape`, the prior's mean is the window's mean rate.
    periodic : bool
        Whether the last bin is tied to the first. By default, whether the events are folded.
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> gamma_chain(datasets.coal(), bins=48).free_RVs
    [smoothness, heights]
    """
    builder = Builder("gamma_chain", events)
    builder.overdisperse(overdispersed, overdispersion)
    record = builder.record
    if bins is None:
        usual = binning.default_number(record)
        number = builder.resolution(
            usual, partial(bins_for_a_smooth_prior, record, usual, MOST_BINS)
        )
        edges, builder.chose_resolution = binning.even_edges(record, number), True
    else:
        edges = binning.chosen_edges(events, bins)
    number = len(edges) - 1
    ring = bool(record.periodic if periodic is None else periodic) and number > 1
    shape, rate = _first_prior(record, edges, first_shape, first_rate)

    if smoothness is None:
        smoothness = pm.LogNormal.dist(np.log(number / 2), 2.0)
    if not isinstance(smoothness, tuple | list):
        named = {"smoothness": smoothness}
    elif len(smoothness) != 2:
        raise ValueError("smoothness must be one value or prior, or a pair of them for a trend.")
    elif ring:
        raise ValueError("A ring has no trend: give one smoothness, or pass periodic=False.")
    else:
        named = dict(zip(("smoothness_zeta", "smoothness_psi"), smoothness, strict=True))
    hyper = [builder.hyperparameter(name, value) for name, value in named.items()]

    layout = BinLayout(builder.seen, edges)
    # The chains start at each bin's observed rate, pulled toward the mean by one event's worth.
    typical = (layout.counts + 1) / (layout.exposure + 1 / record.mean_rate)
    law = RingChain if ring else OpenChain
    builder.model.add_coord("bin", np.arange(number))
    heights = builder.model.register_rv(
        law.dist(hyper[0].tensor, hyper[-1].tensor, shape, rate, typical),
        "heights",
        dims=("bin",),
        default_transform=VectorLog(),
    )
    observe_piecewise(builder, edges, heights)

    builder.use_step(GammaChainStep, GammaChainKernel(layout, shape, rate, ring), [heights], hyper)
    curve = ChainCurve(
        edges, float(record.tolerance[0]), list(named), builder.fixed, [shape, rate], ring
    )
    return builder.finish(curve, bins=number, first_shape=shape, first_rate=rate, periodic=ring)


def _first_prior(
    record: Record, edges: Array, shape: float | None, rate: float | None
) -> tuple[float, float]:
    """Return the shape and the rate of the first bin's gamma prior."""
    mean = record.mean_rate
    if shape is None and rate is None:
        # This prior is worth one event. Its mean is the geometric mean of the overall rate and that
        # of the window's first tenth, so it hardly pulls at a curve that starts high or low.
        opening = np.array([0, edges[max(1, len(edges) // 10)], edges[-1]])
        count, exposure = record.count_between(opening)[0], record.exposure_between(opening)[0]
        mean = np.sqrt(mean * (count + 1) / (exposure + 1 / mean))
        count, exposure = record.count_between(edges)[0], record.exposure_between(edges)[0]
        # An exponential stays below three times its mean in 95% of its draws. It must reach a peak
        # at the very start, or it would pull that peak down.
        shape, mean = 1.0, max(mean, count / exposure / 3 if count else 0.0)
    shape = checks.positive_number("first_shape", 0.1 if shape is None else shape)
    return shape, checks.positive_number("first_rate", shape / mean if rate is None else rate)
