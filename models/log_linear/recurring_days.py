"""Scan a record for days that depart from a model in the same way each year, as holidays do.

Each rule of `events.time.recurring` is a candidate, with the score and the information of `scan`.
Its days lie a year apart, so both are sums over them. A single extreme day is a shock and no rule,
so a rule's Bayes factor leaves out the day that speaks most for it. This is our own heuristic.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.time import recurring
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.terms.found_days import RecurringDays

# A rule needs this log Bayes factor, and a little more unless it is a plain date, with which
# the others often coincide. They and the most rules in one model are judgements.
LEAST_LOG_BAYES_FACTOR = 3.0
OTHER_RULES_PENALTY = 0.7
MOST_RULES = 30


class RecurringScan:
    """A forward selection among the rules, for `sites` that are each no longer than a day."""

    def __init__(self, sites: Sites) -> None:
        days = sites.wall.normalize()
        self.starts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
        self.stops = np.append(self.starts[1:], len(days))
        rules = recurring.rules_of(days[self.starts])
        # Each pair of a rule and one of its days.
        self.rules, self.days = rules[rules >= 0], np.nonzero(rules >= 0)[1]

    def further_rules(
        self, model: Linearised, taken: Collection[int]
    ) -> tuple[list[int], Linearised]:
        """Return the rules that the `model` lacks, and the model with an effect for each."""
        explained = np.add.reduceat(model.weights[:, None] * model.directions, self.starts)
        by_day = model.beside_noise(self.starts, self.stops) - (explained**2).sum(axis=1)
        is_observed = np.add.reduceat(model.weights, self.starts) > 0
        information, numbers = self._by_rule(by_day.clip(0)), self._by_rule(is_observed)
        scores, found, columns = model.scores, list[int](), list[Array]()
        while len(taken) + len(found) < MOST_RULES:
            rule = self._best(scores, information, numbers, [*taken, *found])
            if rule is None:
                break
            is_marked = np.isin(np.arange(len(self.starts)), self.days[self.rules == rule])
            column = np.repeat(is_marked, self.stops - self.starts).astype(float)
            response = model.times_precision(column[:, None])[:, 0]
            scores = scores - response * (scores @ column) / (response @ column)
            found.append(rule)
            columns.append(column)
        if found:
            precisions = np.append(model.precisions, np.full(len(found), RecurringDays.spread**-2))
            wider = np.column_stack([model.columns, *columns])
            model = replace(model, columns=wider, precisions=precisions)
        return found, model

    def _by_rule(self, by_day: Array) -> Array:
        return np.bincount(self.rules, by_day[self.days], recurring.RULES)

    def _best(
        self, scores: Array, information: Array, numbers: Array, taken: list[int]
    ) -> int | None:
        """Return the clearest of the rules that hold even without their most telling day."""
        by_day = np.add.reduceat(scores, self.starts)
        totals, largest = self._by_rule(by_day), np.zeros(recurring.RULES)
        np.maximum.at(largest, self.rules, by_day[self.days] * np.sign(totals[self.rules]))
        rest, variance = (np.abs(totals) - largest).clip(0), RecurringDays.spread**2
        ratios = 1 + variance * information * (1 - 1 / np.maximum(numbers, 1))
        log_factors = (variance * rest**2 / ratios - np.log(ratios)) / 2
        log_factors[recurring.BY_WEEKDAY :] -= OTHER_RULES_PENALTY
        log_factors[taken] = -np.inf
        if not len(clear := np.flatnonzero(log_factors > LEAST_LOG_BAYES_FACTOR)):
            return None
        return int(clear[np.argmax(totals[clear] ** 2 / information[clear])])
