"""Scan daily counts for days that depart from a model in the same way each year, as holidays do.

Each rule of `events.time.recurring` is a candidate, with the score and the information of `scan`.
Its days lie a year apart, so both are sums over them. A few extreme days are shocks and no rule. So
a rule's Bayes factor leaves out the day that speaks most for it, and most of its days must show a
good part of its effect. This is our own heuristic.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.time import recurring
from pymc_intensity.models.log_linear.linearised import Linearised

# The usual size of such a day's effect on the log-rate. This and the values below are judgements.
USUAL_EFFECT = 0.4
# A rule needs this log Bayes factor,
LEAST_LOG_BAYES_FACTOR = 3.0
# and so much more unless it is a plain date, with which the others often coincide.
OTHER_RULES_PENALTY = 0.7
# Most of its days must show this share of the mean effect.
LEAST_SHARE_OF_THE_EFFECT = 1 / 3
# The most rules in one model, each of which adds an effect.
MOST_RULES = 30


def further_rules(model: Linearised, days: pd.DatetimeIndex, taken: Sequence[int]) -> list[int]:
    """Return the rules that a `model` of these `days` lacks, by forward selection."""
    units = np.arange(len(model))
    explained = np.sum((model.weights[:, None] * model.directions) ** 2, axis=1)
    information = np.maximum(model.beside_noise(units, units + 1) - explained, 1e-300)
    by_kind = recurring.rules_of(days)
    kinds, marked = np.nonzero((by_kind >= 0) & (model.weights > 0))
    rules, scores, found = by_kind[kinds, marked], model.scores, list[int]()
    while len(taken) + len(found) < MOST_RULES:
        rule = _best(rules, scores[marked], information[marked], [*taken, *found])
        if rule is None:
            break
        column = np.isin(units, marked[rules == rule]).astype(float)
        response = model.times_precision(column[:, None])[:, 0]
        scores = scores - response * (scores @ column) / (response @ column)
        found.append(rule)
    return found


def _best(rules: Array, scores: Array, information: Array, taken: list[int]) -> int | None:
    """Return the clearest rule that holds. The arrays are by pair of a rule and one of its days."""
    totals, precisions, numbers = (
        np.bincount(rules, values, recurring.RULES) for values in (scores, information, None)
    )
    largest = np.zeros(recurring.RULES)
    np.maximum.at(largest, rules, scores * np.sign(totals[rules]))
    rest, variance = (np.abs(totals) - largest).clip(0), USUAL_EFFECT**2
    ratios = 1 + variance * precisions * (1 - 1 / np.maximum(numbers, 1))
    log_factors = (variance * rest**2 / ratios - np.log(ratios)) / 2
    log_factors[recurring.BY_WEEKDAY :] -= OTHER_RULES_PENALTY
    log_factors[[*taken, *map(recurring.twin_of, taken)]] = -np.inf
    clear = np.flatnonzero(log_factors > LEAST_LOG_BAYES_FACTOR)
    for rule in clear[np.argsort(-(totals[clear] ** 2) / precisions[clear])]:
        effects = scores[rules == rule] / information[rules == rule]
        if np.mean(effects / (totals[rule] / precisions[rule]) > LEAST_SHARE_OF_THE_EFFECT) > 0.5:
            return int(rule)
    return None
