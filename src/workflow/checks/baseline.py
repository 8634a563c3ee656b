"""What to expect of a stretch's count, given the other data or the earlier data.

Both come from one quick additive fit, at the mode of its hyperparameters. That fit expects shocks,
so those in the data that it learns from neither move its expectation nor widen its range.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.draft import Draft
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.further_terms import add_further_terms
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.shocks import Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Level
from pymc_intensity.workflow.checks.count_law import LEAST_OVERDISPERSION, CountLaw
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.checks.known_factors import is_known_in_advance, product_of_terms

FEWEST_INTERVALS = 12
FIXED = 1e12  # the precision that holds an effect at zero
CYCLE_LEVEL = 0.001  # the p-value of a period in a record without dates
MOST_SURPLUS = 0.3  # in Poisson's variances, of what the priors add to it
WILD = 3.3  # in standard deviations: a count from which nothing is learned


class Step(NamedTuple):
    """One interval's law given the earlier ones, as for `CountLaw`, and whether it was wild."""

    centre: float
    doubt: float
    is_wild: bool


class Baseline:
    """For events that are counts. Jumps into their last `recent` intervals are taken to pass.

    `spans` are those of all its shocks and jumps. Without dates, the default cycle is any that the
    counts clearly show.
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
        if cycles is None and not events.axis.dated:
            cycles = clear_cycles(events)
        structure = Structure.chosen(events, covariates, cycles, "field", {}, True, True)
        builder = Builder("additive", events)
        builder.overdisperse(True, None)
        level = float(np.log(events.record.mean_rate))
        self.draft = Draft(builder, structure.expecting(True, None, False), level, {})
        self.spans = add_further_terms(self.draft)
        if self.draft.plug_in is None:
            raise ValueError("These counts are too irregular for their usual level to be found.")
        self.fitted = self.draft.linearised(self.edges)
        since = self.edges[max(len(self.edges) - 1 - recent, 0)]
        self.passing = self.draft.effects_where(lambda term: _passes(term, since))
        # For each shock that passes, its first interval and the one after its last.
        self.shocks = [
            (int(self.edges.searchsorted(start)), int(self.edges.searchsorted(end)))
            for start, end in self.spans
            if end < self.edges[-1] or start >= since
        ]

    def _without(self, stretches: Sequence[tuple[int, int]]) -> Linearised:
        hidden = np.zeros(len(self.fitted), bool)
        for start, stop in (*stretches, *self.shocks):
            hidden[start:stop] = True
        precisions = np.where(self.passing, FIXED, self.fitted.precisions)
        return replace(self.fitted, precisions=precisions).without(hidden)

    @cached_property
    def _without_shocks(self) -> Linearised:
        return self._without([])

    def given_others(self, stretches: Sequence[tuple[int, int]], each: bool = False) -> CountLaw:
        """For each stretch's total, or `each` of its intervals, given the rest but its shocks."""
        record, centres, doubts = self.events.record, [], []
        exposure = record.exposure_between(self.edges) * record.mean_rate
        parts = [(k, k + 1) for span in stretches for k in range(*span)] if each else stretches
        with one_blas_thread():
            model = self._without(stretches)
            for start, stop in parts:
                variances = model.variances[start:stop]
                means = exposure[start:stop] * np.exp(model.centres[start:stop] + variances / 2)
                total = max(means.sum(), 1e-300)
                shares = means / total
                # The log-normal with the total's variance, in which only an interval's own doubt
                # is taken beyond the first order.
                relative = np.expm1(model.variance_of(start, shares))
                relative += shares**2 @ (np.expm1(variances) - variances) * (stop > start + 1)
                doubts.append(np.log1p(relative))
                centres.append(np.log(total) - doubts[-1] / 2)
        return CountLaw.of(np.array(centres), np.array(doubts), model.overdispersion)

    def given_earlier(self, longer: Events, edges: Array) -> Iterator[Step]:
        """For the intervals between `edges`, which follow the baseline's own in a `longer` record.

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
        scale, time, phi = (
            self.fitted.scale,
            draft.fitted(draft.noise, "time"),
            self.fitted.overdispersion,
        )
        gaps = np.diff(midpoints(edges), prepend=midpoints(self.edges)[-1])
        walks = [term for term in draft.variables.terms if isinstance(term, Level)]
        wandering = sum(draft.fitted(term, "amplitude") ** 2 / term.length for term in walks)
        for k, carried in enumerate(np.exp(-gaps / time)):
            mean[-1] *= carried
            covariance[-1] *= carried
            covariance[:, -1] *= carried
            covariance[-1, -1] += scale**2 * (1 - carried**2)
            covariance[0, 0] += wandering * gaps[k]  # the first effect is the intercept
            column = np.append(columns[k], 1)
            gain = covariance @ column
            centre, doubt = column @ mean + np.log(exposure[k] + 1e-300), column @ gain
            shift, left, surprise = _updated(centre, doubt, counts[k], phi)
            if exposure[k] > 0 and surprise < WILD:
                mean += gain * (shift / doubt)
                covariance -= np.outer(gain, gain * ((1 - left / doubt) / doubt))
            yield Step(centre, doubt, surprise >= WILD)

    def known_factors(self, longer: Events, edges: Array) -> Array:
        """The cycles times the covariates' effects, in intervals of a `longer` record."""
        return product_of_terms(self.draft, longer, edges, is_known_in_advance)

    def law_of(self, steps: Sequence[Step]) -> CountLaw:
        """With no more variance beyond Poisson's than the baseline's own counts bear out.

        The priors of φ and the noise keep them above zero, so that Poisson counts would raise
        only half the false alarms that were asked for.
        """
        with one_blas_thread():
            model = self._without_shocks
            seen = model.weights > 0
            left = np.maximum(1 - model.weights * model.variances, 1e-9)[seen]
        squares = model.scores[seen] ** 2 / (model.weights[seen] * left)
        beyond = np.median((1 + model.overdispersion) / left) - 1
        most = np.clip(MOST_SURPLUS * (1 - beyond), 0, 0.9 * beyond)  # none if the counts show it
        surplus = np.clip((1 - squares.mean()) * (1 + beyond), 0, most)
        share = 1 - surplus / beyond
        centres, doubts, _ = np.array(steps).T
        centres += (1 - share) * np.minimum(doubts, 1) / 2  # which keeps the mean
        return CountLaw.of(centres, share * doubts, share * model.overdispersion)


def _passes(term: Term, since: float) -> bool | Array:
    return np.array(term.times) >= since if isinstance(term, Jumps) else isinstance(term, Shocks)


def _updated(centre: float, doubt: float, count: float, phi: float) -> tuple[float, float, float]:
    """How far a count moves its log-mean, the variance that is left, and the count's surprise.

    That is the root of the deviance, with the move's own included.
    """
    mean = math.exp(centre + min(doubt, 1.0) / 2)
    shift = max(math.log((count + 1e-9) / mean), 0.0)  # above the root, from where Newton is safe
    for _ in range(30):
        weight = mean * math.exp(shift) / (1 + phi)
        step = (count / (1 + phi) - weight - shift / doubt) / (weight + 1 / doubt)
        shift += step
        if abs(step) < 1e-6:
            break
    fitted = mean * math.exp(shift)
    size = fitted / max(phi, LEAST_OVERDISPERSION)
    deviance = count * math.log(count / fitted) if count else 0.0
    deviance -= (count + size) * math.log1p((count - fitted) / (fitted + size))
    return shift, 1 / (weight + 1 / doubt), math.sqrt(max(2 * deviance, 0) + shift**2 / doubt)


def clear_cycles(events: Events) -> list[str | float]:
    if not events.n_events:
        return []
    steps = FineSteps(events)
    frequency = steps.spectrum(steps.exposure).strongest([], CYCLE_LEVEL)
    return [] if frequency is None else [steps.cycle_at(frequency)]
