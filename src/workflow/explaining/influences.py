"""The covariates' effects in sentences."""

import re

import numpy as np
import pandas as pd

from pymc_intensity.events.checks import Array
from pymc_intensity.models.curve_roles import Triggering
from pymc_intensity.models.log_linear.expressions import CALENDAR
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.components import effects_on_totals
from pymc_intensity.workflow.summaries.pieces import Pieces

TOPIC, MOST_TERMS = "covariates", 5
ASSUMING = "Other things being equal"
# A formula's term that is a level, a comparison or a kind of day.
CONDITION = re.compile(rf".*\]|I\(.* (==|!=|<|<=|>|>=) .*\)|({'|'.join(CALENDAR)})\(.*\)")


def _sides(name: str, high: object, low: object) -> tuple[str, str]:
    """Two values of a covariate, as they end "the rate ..." and "that ..."."""
    if (high, low) == (1, 0):
        return f"with {name}", "without"
    high, low = (value if isinstance(value, str) else f"{value:g}" for value in (high, low))
    return f"where {name} is {high}", f"where it is {low}"


def _of_a_shape(fit: Fit, name: str, frame: pd.DataFrame, dispersion: float) -> Statement | None:
    """A covariate with two values that a cycle differs by has no one factor, but it has totals."""
    table, steps = fit.events._covariates, FineSteps(fit.events)
    assert table is not None
    codes, values = pd.factorize(frame[name].iloc[table.rows_at(steps.times[:, None])], sort=True)
    groups = np.full(len(steps.observed), -1)
    groups[steps.observed] = codes
    totals = Totals.of(fit, Pieces(fit.events, steps.edges), groups, len(values), dispersion)
    if len(values) != 2 or not totals.counts.all():
        return None
    claim, (high, low) = totals.ratio(1, 0), _sides(name, values[1], values[0])
    sentence = (
        f"The cycle's shape differs by {name}. Over all its hours together, the rate {high} is "
        f"{claim.text(' times')} that {low}."
    )
    return Statement(TOPIC, sentence, [claim])


def _owner(term: str, frame: pd.DataFrame) -> tuple[str, str | None]:
    """The covariate that a term is, or is a level of; else the term."""
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            for level in column.cat.categories:
                if term == f"{name}[{level}]":
                    return str(name), level
    return term, None


def _of_a_term(term: str, effects: dict[str, Array], frame: pd.DataFrame, rate: str) -> Statement:
    (name, level), step, sides = _owner(term, frame), 1.0, None
    if level is not None:
        seen = frame[name].cat.remove_unused_categories().cat.categories
        baselines = [own for own in seen if f"{name}[{own}]" not in effects]
        sides = _sides(name, level, " or ".join(baselines[:3]) or "anything else")
    elif name in frame and len(values := np.unique(frame[name].dropna())) == 2:
        step, sides = values[1] - values[0], _sides(name, values[1], values[0])
    elif name in frame:
        step = 10 ** np.floor(np.log10(2 * frame[name].std()))
    elif CONDITION.fullmatch(term):
        sides = f"where {term} holds", "where it does not"
    claim = Claim.modelled(np.exp(np.clip(step * effects[term], -700, 700)))
    if sides is None:
        said = f"a rise of {words.number(step)} in {name} multiplies the {rate} by {claim.text()}"
    elif claim.estimate < 0.02 or claim.estimate > 50:
        # One of the two rates is nearly zero, so only the interval's near end means anything.
        relation, bound = ("less", claim.upper) if claim.estimate < 1 else ("more", claim.lower)
        said = f"the {rate} {sides[0]} is {relation} than {words.number(bound, 2)} times"
        said += f" that {sides[1]}"
    else:
        said = f"the {rate} {sides[0]} is {claim.text(' times')} that {sides[1]}"
    return Statement(TOPIC, f"{ASSUMING}, {said}.", [claim])


def _observed_rows(fit: Fit) -> pd.DataFrame:
    table, record = fit.events._covariates, fit.events.record
    if table is None:
        return pd.DataFrame()
    if record.ndim == 1:
        return table.frame()[record.exposure_between(table.edges[0]) > 0]
    return table.frame()[record.shares(table.edges) > 0]


def of_covariates(fit: Fit, clues: Clues) -> list[Statement]:
    effects, shaping = effects_on_totals(fit.curve, fit.draws())
    effects.pop("Intercept", None)
    frame, said = _observed_rows(fit), []
    for term in list(effects):
        name, table = _owner(term, frame)[0], fit.events._covariates
        if term not in shaping and name not in clues.day_differs_by:
            continue
        if (
            table
            and name in frame
            and (own := _of_a_shape(fit, name, table.frame(), clues.dispersion))
        ):
            said.append(own)
            del effects[term]
    clear = [term for term, draws in effects.items() if abs(np.mean(draws > 0) - 0.5) > 0.475]
    clear.sort(key=lambda term: -abs(effects[term].mean()) / effects[term].std())
    rate = "background rate" if isinstance(fit.curve, Triggering) else "rate"
    said += [_of_a_term(term, effects, frame, rate) for term in clear[:MOST_TERMS]]
    if clear[MOST_TERMS:]:
        said.append(
            Statement(TOPIC, f"There are also clear effects of {_some(clear[MOST_TERMS:])}.")
        )
    mattering = {_owner(term, frame)[0] for term in clear}
    names = dict.fromkeys(_owner(term, frame)[0] for term in effects)
    if unclear := [name for name in names if name not in mattering]:
        said.append(Statement(TOPIC, f"{ASSUMING}, there is no clear effect of {_some(unclear)}."))
    return said


def _some(names: list[str]) -> str:
    if len(names) > MOST_TERMS + 1:
        names = [*names[:MOST_TERMS], f"{len(names) - MOST_TERMS} more"]
    return words.listing(names)
