"""What to expect of a stretch's count, given the other data or the earlier data.

Both come from one quick fit of the additive model, at the mode of its hyperparameters:

    log μₜ = log exposureₜ + xₜ · β + uₜ,   with AR(1) noise u and overdispersed counts.

The laws given the other data come from the model's linearisation, and those given the earlier data
from an extended Kalman filter (Durbin and Koopman, 2012). The fit expects shocks, so those in the
data that it learns from neither move its expectation nor widen its range.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.baselines.count_law import LEAST_OVERDISPERSION, CountLaw
from pymc_intensity.models.baselines.known_factors import is_known_in_advance, product_of_terms
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear import scan
from pymc_intensity.models.log_linear.draft import Draft
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.further_terms import search_further_terms
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.shocks import Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Level

# The fewest observed intervals from which a baseline is fitted. It is a year of monthly counts.
FEWEST_INTERVALS = 12
# A prior precision that is large enough to hold an effect at zero.
ZEROING_PRECISION = 1e12
# The most, in Poisson's variances, that the priors are taken to add to a count's. A judgement.
MOST_SURPLUS = 0.3
# The filter learns nothing from a count this many standard deviations out: about one in 1,000.
OUTLIER_DEVIATIONS = 3.3
# The largest share of a record that a stretch can cover and still be taken to pass.
LONGEST_SHARE = scan.LONGEST_SHARE


class FilterStep(NamedTuple):
    """The law of one interval's count given the earlier ones, and whether the count broke it."""

    log_mean: float
    log_variance: float
    is_outlier: bool


class Baseline:
    """A quick fit to counts, from which the law of any stretch's count follows.

    Jumps within the last `recent` intervals are taken to pass, as shocks do. `shocks` has the first
    interval of each that passes, and the one after its last.
    """

    def __init__(
        self,
        events: Events,
        covariates: str | Sequence[str] | None = None,
        cycles: Length | Sequence[Length] | None = None,
        recent: int = 0,
    ) -> None:
        assert events.record.breaks is not None
        self.events, self.edges = events, events.record.breaks
        structure = Structure.chosen(events, covariates, cycles, "field", {}, True, True)
        builder = Builder("additive", events)
        builder.overdisperse(True, None)
        level = float(np.log(events.record.mean_rate))
        self.draft = Draft(builder, structure.expecting(True, None, False), level, {})
        spans, fit = search_further_terms(self.draft)
        if fit is None:
            raise ValueError("These counts are too irregular for their usual level to be found.")
        self.fit, self.fitted = fit, fit.linearised(self.edges)
        since = self.edges[max(len(self.edges) - 1 - recent, 0)]
        self.passing = self.draft.effects_where(lambda term: _passes(term, since))
        self.shocks = [
            (int(self.edges.searchsorted(start)), int(self.edges.searchsorted(end)))
            for start, end in spans
            if end < self.edges[-1] or start >= since
        ]

    def _without(self, stretches: Sequence[tuple[int, int]]) -> Linearised:
        """Return the linearised model, with these stretches and the shocks taken as unobserved."""
        hidden = np.zeros(len(self.fitted), bool)
        for start, stop in (*stretches, *self.shocks):
            hidden[start:stop] = True
        precisions = np.where(self.passing, ZEROING_PRECISION, self.fitted.precisions)
        return replace(self.fitted, precisions=precisions).without(hidden)

    @cached_property
    def _without_shocks(self) -> Linearised:
        return self._without([])

    def further_stretches(self, least_log_odds: float, most: int) -> list[tuple[int, int]]:
        """Return the stretches that depart most from the fit, as ranges of intervals."""
        with one_blas_thread():
            shocks_and_jumps = islice(scan.Scan(self.fitted).shocks_and_jumps(least_log_odds), most)
            return [(departure.start, departure.stop) for departure in shocks_and_jumps]

    def given_others(self, stretches: Sequence[tuple[int, int]], each: bool = False) -> CountLaw:
        """Return the law of each stretch's total, or of `each` of its intervals, given the rest."""
        record, log_means, log_variances = self.events.record, [], []
        exposure = record.exposure_between(self.edges) * record.mean_rate
        parts = [(k, k + 1) for span in stretches for k in range(*span)] if each else stretches
        with one_blas_thread():
            model = self._without(stretches)
            for start, stop in parts:
                variances = model.variances[start:stop]
                means = exposure[start:stop] * np.exp(model.centres[start:stop] + variances / 2)
                total = max(means.sum(), 1e-300)
                shares = means / total
                # Match a log-normal to the total's variance. Only each interval's own variance is
                # taken beyond the first order.
                relative = np.expm1(model.variance_of(start, shares))
                relative += shares**2 @ (np.expm1(variances) - variances) * (stop > start + 1)
                log_variances.append(np.log1p(relative))
                log_means.append(np.log(total) - log_variances[-1] / 2)
        return CountLaw.of(np.array(log_means), np.array(log_variances), model.overdispersion)

    def given_earlier(self, longer: Events, edges: Array) -> Iterator[FilterStep]:
        """Yield the law of each interval between `edges`, which go on in a `longer` record.

        A Kalman filter carries the effects and the noise on, and takes each count in by Laplace's
        method after its law has been given.
        """
        record, draft = longer.record, self.draft
        exposure = record.exposure_between(edges) * self.events.record.mean_rate
        counts = record.count_between(np.concatenate([[0], edges, [record.length]]))[1:-1]
        design = draft.variables.design(
            Sites.between(longer.axis, edges, longer._covariates, exposure > 0)
        )
        columns = (design.lookup() @ design.table) * ~self.passing
        with one_blas_thread():
            mean, covariance = self._without_shocks.last_state()
        scale, phi = self.fitted.scale, self.fitted.overdispersion
        time = self.fit.hyperparameter(draft.noise, "time")
        gaps = np.diff(midpoints(edges), prepend=midpoints(self.edges)[-1])
        walks = [term for term in draft.variables.terms if isinstance(term, Level)]
        wandering = sum(
            self.fit.hyperparameter(term, "amplitude") ** 2 / term.length for term in walks
        )
        for k, carried in enumerate(np.exp(-gaps / time)):
            mean[-1] *= carried
            covariance[-1] *= carried
            covariance[:, -1] *= carried
            covariance[-1, -1] += scale**2 * (1 - carried**2)
            covariance[0, 0] += wandering * gaps[k]  # the first effect is the intercept
            column = np.append(columns[k], 1)
            gain = covariance @ column
            log_mean, variance = column @ mean + np.log(exposure[k] + 1e-300), column @ gain
            shift, remaining, surprise = _updated(log_mean, variance, counts[k], phi)
            if exposure[k] > 0 and surprise < OUTLIER_DEVIATIONS:
                mean += gain * (shift / variance)
                covariance -= np.outer(gain, gain * ((1 - remaining / variance) / variance))
            yield FilterStep(log_mean, variance, surprise >= OUTLIER_DEVIATIONS)

    def known_factors(self, longer: Events, edges: Array) -> Array:
        """Return the cycles times the covariates' effects, in intervals of a `longer` record."""
        return product_of_terms(self.fit, longer, edges, is_known_in_advance)

    def law_of(self, steps: Sequence[FilterStep]) -> CountLaw:
        """Return the steps' laws, with no more extra variance than the baseline's counts bear out.

        The priors of φ and the noise keep them above zero, so that Poisson counts would raise
        only half the false alarms that were asked for.
        """
        with one_blas_thread():
            model = self._without_shocks
            is_observed = model.weights > 0
            unexplained = np.maximum(1 - model.weights * model.variances, 1e-9)[is_observed]
        squares = model.scores[is_observed] ** 2 / (model.weights[is_observed] * unexplained)
        extra_variance = np.median((1 + model.overdispersion) / unexplained) - 1
        # There is no surplus if the counts show as much extra variance as Poisson's own.
        most = np.clip(MOST_SURPLUS * (1 - extra_variance), 0, 0.9 * extra_variance)
        surplus = np.clip((1 - squares.mean()) * (1 + extra_variance), 0, most)
        share = 1 - surplus / extra_variance
        log_means, log_variances, _ = np.array(steps).T
        log_means += (1 - share) * np.minimum(log_variances, 1) / 2  # which keeps the mean
        return CountLaw.of(log_means, share * log_variances, share * model.overdispersion)


def _passes(term: Term, since: float) -> bool | Array:
    """Say which of a term's effects are temporary: all shocks, and jumps from `since` on."""
    return np.array(term.times) >= since if isinstance(term, Jumps) else isinstance(term, Shocks)


def _updated(
    log_mean: float, variance: float, count: float, phi: float
) -> tuple[float, float, float]:
    """Update a normal log-mean by one count, with Laplace's method.

    Return how far its mean moves, the variance that is left, and the count's surprise. That is the
    root of the deviance, with the move's own included.
    """
    mean = math.exp(log_mean + min(variance, 1.0) / 2)
    shift = max(math.log((count + 1e-9) / mean), 0.0)  # above the root, from where Newton is safe
    for _ in range(30):
        weight = mean * math.exp(shift) / (1 + phi)
        step = (count / (1 + phi) - weight - shift / variance) / (weight + 1 / variance)
        shift += step
        if abs(step) < 1e-6:
            break
    fitted = mean * math.exp(shift)
    size = fitted / max(phi, LEAST_OVERDISPERSION)
    deviance = count * math.log(count / fitted) if count else 0.0
    deviance -= (count + size) * math.log1p((count - fitted) / (fitted + size))
    return shift, 1 / (weight + 1 / variance), math.sqrt(max(2 * deviance, 0) + shift**2 / variance)
