"""The independent gamma model in closed form, from Gugushvili's Section 2 and Jensen's thesis.

A bin with H events in an exposure E, and the prior Gamma(α, β), has the posterior Gamma(α + H, β +
E).
"""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from pymc_intensity._types import Array, Positions
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import cell_constants
from pymc_intensity.models.binned import bins as binning
from pymc_intensity.models.binned import partitions
from pymc_intensity.models.builder import Builder


class ConjugatePosterior:
    """The exact posterior of `independent_gamma`, as `conjugate_posterior` returns it."""

    def __init__(self, events: Events, bins: Any, shape: Any, rate: Any) -> None:
        builder = Builder("independent_gamma", events)
        self._axis, record = events.axis, builder.record
        self._parts, self._numbers, log_prior = partitions.candidates(builder, bins, shape, rate)
        self._joint = log_prior + [part.log_evidence for part in self._parts]
        self._constant, self._tolerance = cell_constants(record).sum(), record.tolerance[0]

    @property
    def log_marginal_likelihood(self) -> float:
        """The log of ∏ β^α Γ(α + H) / (Γ(α) (β + E)^(α + H)), averaged over any prior on the bins.

        This is Eq. (6) without its factor e^(Tn).
        """
        return float(logsumexp(self._joint) + self._constant)

    @property
    def bin_probabilities(self) -> pd.Series:
        """The posterior probability of each number of bins."""
        index = pd.Index(self._numbers, name="bins")
        return pd.Series(softmax(self._joint), index, name="probability")

    def as_prior(self) -> dict[str, Any]:
        """Return the `bins`, `shape` and `rate` that make this posterior the next fit's prior."""
        if len(self._parts) > 1:
            raise ValueError("With a prior on bins the posterior is a mixture, not a gamma prior.")
        (part,) = self._parts
        return {
            "bins": self._axis.labels(part.edges),
            "shape": part.shape + part.counts,
            "rate": part.rate + part.exposure,
        }

    def summary(self, prob: float = 0.95, at: Positions | None = None) -> pd.DataFrame:
        """Tabulate the rate's `mean`, `sd` and equal-tailed interval from `lower` to `upper`.

        There is a row for each position in `at`, or else for each stretch from `start` to `end` on
        which the posterior is the same. With fixed bins, `shape` and `rate` give its gamma law.
        """
        tail = (1 - checks.probability("prob", prob)) / 2
        weights = softmax(self._joint)
        parts = [part for part, w in zip(self._parts, weights, strict=True) if w > 1e-14]
        weights = weights[weights > 1e-14]
        if at is None:
            edges = merge_edges(*(part.edges for part in parts), tolerance=self._tolerance)
            offsets, labels = midpoints(edges), self._axis.labels(edges)
            table = pd.DataFrame({"start": labels[:-1], "end": labels[1:]})
        else:
            offsets = self._axis.offsets("at", at)[:, 0]
            table = pd.DataFrame({"at": self._axis.labels(offsets)})
        laws = [
            np.array([p.shape + p.counts, p.rate + p.exposure])[
                :, locate(p.edges, offsets, self._tolerance)
            ]
            for p in parts
        ]
        shape, rate = np.swapaxes(laws, 0, 1)
        if len(self._parts) == 1:
            table["shape"], table["rate"] = shape[0], rate[0]
        mean = weights @ (shape / rate)
        variance = weights @ (shape / rate**2 + (shape / rate - mean) ** 2)
        lower, upper = (_mixture_quantile(weights, shape, rate, p) for p in (tail, 1 - tail))
        return table.assign(mean=mean, sd=np.sqrt(variance), lower=lower, upper=upper)

    def __repr__(self) -> str:
        title = f"Exact posterior; log marginal likelihood {self.log_marginal_likelihood:.2f}"
        return f"{title}\n{self.summary()}"


def conjugate_posterior(
    events: Events,
    *,
    bins: Prior | Positions | None = None,
    shape: ArrayLike = 1.0,
    rate: ArrayLike | None = None,
) -> ConjugatePosterior:
    """Return the posterior of `independent_gamma` with the same options, without sampling.

    Examples
    --------
    >>> first = conjugate_posterior(Events([1, 2, 7], window=(0, 10)), bins=2, shape=1, rate=1)
    >>> second = conjugate_posterior(Events([3], window=(0, 10)), **first.as_prior())
    >>> second.summary()[["shape", "rate"]].values.tolist()
    [[4.0, 11.0], [2.0, 11.0]]
    """
    return ConjugatePosterior(events, bins, shape, rate)


def bin_evidence(
    events: Events,
    *,
    bins: Iterable[int] | None = None,
    shape: float = 1.0,
    rate: float | str | None = None,
) -> pd.Series:
    """Return the log marginal likelihood of each number of equal bins (Gugushvili, Section 2.5).

    Its `idxmax()` is the empirical Bayes choice. `shape` and `rate` are as for `independent_gamma`.
    """
    record = Builder("independent_gamma", events).record
    requested = partitions.search_range(record) if bins is None else np.ravel(list(bins))
    numbers = [checks.positive_integer("bins", n, binning.MAX_BINS) for n in requested]
    parts = (
        partitions.partition(record, binning.even_edges(record, n), shape, rate) for n in numbers
    )
    values = np.array([part.log_evidence for part in parts]) + cell_constants(record).sum()
    return pd.Series(values, pd.Index(numbers, name="bins"), name="log_marginal_likelihood")


def replicates_needed(
    rate: float,
    *,
    width: float = 1.0,
    error: float | None = None,
    relative_error: float | None = None,
    prob: float = 0.95,
    method: Literal["exact", "chebyshev"] = "exact",
) -> int:
    """Return how many replicates estimate a bin's rate to a given precision (Jensen, Section 4.2).

    After n replicates with the expected number of events, and a diffuse prior, the rate's posterior
    is Gamma(n·width·rate, n·width). This is the least n for which it has probability `prob` within
    the error of its mean.

    Parameters
    ----------
    rate : float
        A guess at the rate, λ.
    width : float
        The bin's width.
    error, relative_error : float
        ε, as a rate or as a fraction of `rate`. Give one of them.
    method : "exact" or "chebyshev"
        Use the gamma distribution itself, or Jensen's upper bound.

    Examples
    --------
    >>> replicates_needed(10, relative_error=0.1, method="chebyshev")
    200
    >>> replicates_needed(10, relative_error=0.1)
    39
    """
    rate, width = checks.positive_number("rate", rate), checks.positive_number("width", width)
    prob = checks.probability("prob", prob)
    if (error is None) == (relative_error is None):
        raise ValueError("Give either error or relative_error.")
    if error is None:
        fraction = checks.positive_number("relative_error", relative_error)
    else:
        fraction = checks.positive_number("error", error) / rate
    if method not in ("exact", "chebyshev"):
        raise ValueError(f"method must be 'exact' or 'chebyshev', not {method!r}.")
    events = 1 / ((1 - prob) * fraction**2)  # the expected count that Chebyshev's inequality asks

    def shortfall(count: float) -> float:
        law = stats.gamma(count, scale=1 / count)
        return float(prob - (law.cdf(1 + fraction) - law.cdf(1 - fraction)))

    if method == "exact":
        # With an error above the mean itself, a nearly empty posterior passes too: take the
        # last count that fails.
        counts = np.geomspace(1e-9 * events, events, 200)
        failing = counts[[shortfall(count) > 0 for count in counts]]
        events = brentq(shortfall, failing[-1], events, rtol=1e-12) if len(failing) else 0
    return max(1, int(np.ceil(events / (rate * width) * (1 - 1e-12))))


def _mixture_quantile(weights: Array, shape: Array, rate: Array, p: float) -> Array:
    """Return the quantile `p` of each column's mixture of gamma distributions.

    It is found by bisection between the components' quantiles.
    """
    law = stats.gamma(shape, scale=1 / rate)
    low, high = law.ppf(p).min(axis=0), law.ppf(p).max(axis=0)
    for _ in range(60 * (len(weights) > 1)):
        middle = np.sqrt(np.maximum(low, 1e-300)) * np.sqrt(high)
        below = weights @ law.cdf(middle) < p
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
