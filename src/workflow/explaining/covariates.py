"""Put the covariates' effects into sentences."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.models.covariate_rules import CALENDAR
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.screening import Features
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.components import effects_on_totals

TOPIC = "covariates"
# The most effects that get a sentence each. The rest are only named.
MOST_TERMS = 5
ASSUMING = "Other things being equal"
# A formula's term that is a level, a comparison or a kind of day.
CONDITION = re.compile(rf".*\]|I\(.* (==|!=|<|<=|>|>=) .*\)|({'|'.join(CALENDAR)})\(.*\)")


def _text(value: object) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _sides(name: str, high: object, low: object) -> tuple[str, str]:
    """Return the words for two values of a covariate, as they end "the rate …" and "that …"."""
    if (high, low) == (1, 0):
        return f"with {name}", "without"
    return f"where {name} is {_text(high)}", f"where it is {_text(low)}"


def _by_value(fit: Fit, name: str, dispersion: float) -> tuple[pd.Index, Totals]:
    """Return the values that a covariate takes in time, and the totals of each."""
    table, steps = fit.events._covariates, FineSteps(fit.events)
    assert table is not None
    column = table.frame()[name].iloc[table.rows_at(steps.times[:, None])]
    codes, values = pd.factorize(column, sort=True)
    counts, exposure = (np.bincount(codes, x, len(values)) for x in (steps.counts, steps.exposure))
    return values, Totals(counts, exposure, dispersion)


def _describe_absence(fit: Fit, term: str, frame: pd.DataFrame) -> Statement | None:
    """Say so if one of the two rates that a term compares has no events, and so no ratio."""
    name, level = _covariate_and_level(term, frame)
    if fit.events.ndim > 1 or name not in frame or (level is None and frame[name].nunique() > 2):
        return None
    values, totals = _by_value(fit, name, 1.0)
    for k in (0, 1 if level is None else list(values).index(level)):
        if totals.counts[k] == 0:
            sentence = f"There are no events where {name} is {_text(values[k])}."
            return Statement(TOPIC, sentence, [Claim.counted(0)])
    return None


def _describe_by_totals(fit: Fit, name: str, dispersion: float) -> Statement | None:
    """Compare the totals of a two-valued covariate that a cycle differs by, which has no factor."""
    values, totals = _by_value(fit, name, dispersion)
    if len(values) != 2 or not totals.counts.all():
        return None
    claim, (high, low) = totals.ratio(1, 0), _sides(name, values[1], values[0])
    sentence = (
        f"The cycle's shape differs by {name}. Over all its hours together, the rate {high} is "
        f"{claim.text(' times')} that {low}."
    )
    return Statement(TOPIC, sentence, [claim])


def _covariate_and_level(term: str, frame: pd.DataFrame) -> tuple[str, str | None]:
    """Return the covariate and the level that a term stands for, or else the term and None."""
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            for level in column.cat.categories:
                if term == f"{name}[{level}]":
                    return str(name), level
    return term, None


def _describe_term(
    term: str, effects: dict[str, Array], frame: pd.DataFrame, rate: str
) -> Statement:
    """State one term's effect on the `rate`, for a step of the covariate that a reader would
    take.
    """
    (name, level), step, sides = _covariate_and_level(term, frame), 1.0, None
    if level is not None:
        categories = frame[name].cat.remove_unused_categories().cat.categories
        baselines = [category for category in categories if f"{name}[{category}]" not in effects]
        sides = _sides(name, level, " or ".join(baselines[:3]) or "anything else")
    elif name in frame and len(values := np.unique(frame[name].dropna())) == 2:
        step, sides = values[1] - values[0], _sides(name, values[1], values[0])
    elif name in frame:
        step = 10 ** np.floor(np.log10(2 * frame[name].std()))
    elif CONDITION.fullmatch(term):
        sides = f"where {term} holds", "where it does not"
    claim = Claim.modelled(np.exp(np.clip(step * effects[term], -700, 700)))
    if sides is None:
        clause = f"a rise of {words.number(step)} in {name} multiplies the {rate} by {claim.text()}"
    elif claim.estimate < 0.02 or claim.estimate > 50:
        # One of the two rates is nearly zero, so only the interval's near end means anything.
        relation, bound = ("less", claim.upper) if claim.estimate < 1 else ("more", claim.lower)
        clause = f"the {rate} {sides[0]} is {relation} than {words.number(bound, 2)} times"
        clause += f" that {sides[1]}"
    else:
        clause = f"the {rate} {sides[0]} is {claim.text(' times')} that {sides[1]}"
    return Statement(TOPIC, f"{ASSUMING}, {clause}.", [claim])


def _observed_rows(fit: Fit) -> pd.DataFrame:
    """Return the covariates' rows that were observed."""
    table, record = fit.events._covariates, fit.events.record
    if table is None:
        return pd.DataFrame()
    if record.ndim == 1:
        return table.frame()[record.exposure_between(table.edges[0]) > 0]
    return table.frame()[record.shares(table.edges) > 0]


def describe_covariates(fit: Fit, features: Features) -> list[Statement]:
    """State the clear effects, the clearest first, and name the covariates that have none."""
    effects, shaping = effects_on_totals(fit.curve, fit.draws())
    # The calendar's terms have sentences of their own, unless the counts are too coarse for those.
    for term in ["Intercept", *(features.special.terms if features.special.days else ())]:
        effects.pop(term, None)
    frame, statements, of_shapes = _observed_rows(fit), list[Statement](), []
    for term in list(effects):
        name = _covariate_and_level(term, frame)[0]
        shapes_a_cycle = name in frame and (term in shaping or name in features.day_differs_by)
        if shapes_a_cycle and (statement := _describe_by_totals(fit, name, features.dispersion)):
            of_shapes.append(statement)
            del effects[term]
    clear = [term for term, draws in effects.items() if abs(np.mean(draws > 0) - 0.5) > 0.475]
    clear.sort(key=lambda term: -abs(effects[term].mean()) / effects[term].std())
    rate = "background rate" if fit.triggering else "rate"
    for term in clear[:MOST_TERMS]:
        statement = _describe_absence(fit, term, frame) or _describe_term(
            term, effects, frame, rate
        )
        if statement.sentence not in [earlier.sentence for earlier in statements]:
            statements.append(statement)
    if clear[MOST_TERMS:]:
        statements.append(
            Statement(TOPIC, f"There are also clear effects of {words.some(clear[MOST_TERMS:])}.")
        )
    mattering = {_covariate_and_level(term, frame)[0] for term in clear}
    names = dict.fromkeys(_covariate_and_level(term, frame)[0] for term in effects)
    if unclear := [name for name in names if name not in mattering]:
        statements.append(
            Statement(TOPIC, f"{ASSUMING}, there is no clear effect of {words.some(unclear)}.")
        )
    return statements + of_shapes


def describe_panel_covariates(fit: Fit) -> list[Statement]:
    """State the shared effects, and the series in which each is clearly lowest and highest."""
    tables = [events._covariates for events in fit.panel_rates.panel.values() if events._covariates]
    shared = fit.curve.coefficients(fit.draws())
    if not tables or not shared:
        return []
    frame = pd.concat([table.frame() for table in tables], ignore_index=True)
    frame = frame.astype(dict.fromkeys(tables[0].levels, "category"))
    by_series, statements, unclear = fit.draws(names=("coefficients",))["coefficients"], [], []
    for k, term in enumerate(shared):
        if _covariate_and_level(term, frame)[0] not in frame:
            continue
        if abs(np.mean(shared[term] > 0) - 0.5) > 0.475:
            statements.append(_describe_term(term, shared, frame, "rate of a typical series"))
        else:
            unclear.append(term)
        of_term = by_series[:, :, k]
        last, first = np.argsort(of_term.mean(axis=0))[[0, -1]]
        if np.quantile(of_term[:, first], 0.025) > np.quantile(of_term[:, last], 0.975):
            for s in (first, last):
                name = fit.panel_rates.names[s]
                one = _describe_term(term, shared | {term: of_term[:, s]}, frame, f"rate of {name}")
                sentence = one.sentence.removeprefix(f"{ASSUMING}, ")
                claims = [replace(claim, series=name) for claim in one.claims]
                statements.append(Statement(TOPIC, sentence[0].upper() + sentence[1:], claims))
    if unclear:
        sentence = f"{ASSUMING}, a typical series shows no clear effect of {words.some(unclear)}."
        return [Statement(TOPIC, sentence), *statements[: 2 * MOST_TERMS]]
    return statements[: 2 * MOST_TERMS]
