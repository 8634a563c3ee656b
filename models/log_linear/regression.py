"""Turn a formula into the columns of a regression, and into the terms that it calls by name.

The columns are centred and made orthonormal in the formula's order, by Gram–Schmidt. Independent
normal priors are put on the weights of those orthonormal columns, so that no covariate's unit or
origin enters the prior.
"""

import itertools
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.covariate_rules import MOST_COLUMNS, limit_categories
from pymc_intensity.models.log_linear.expressions import Expression, Sites, evaluate, text_of
from pymc_intensity.models.log_linear.term import FORMULA_TERMS, Effect, Term, stem_of
from pymc_intensity.models.log_linear.terms.calendar import Holidays
from pymc_intensity.models.log_linear.terms.linear import Coefficient, Column, Linear, column_values

# The name of the rate's factor that the regression makes.
NAME = "covariates"
# The prior sd of the log-rate's change for one sd of a column. It is wide, and a judgement.
SPREAD = 2.5
# The same for the change between the values of a column that has only two.
TWO_VALUED_SPREAD = 3.0


def regression_terms(
    formula: list[list[Expression]], sites: Sites, given: Collection[str] = ()
) -> list[Term]:
    """Return the terms of the log-rate that a formula stands for.

    They are one `Linear` term for the plain columns, a `Coefficient` for each column that is
    `given` a prior, and the terms that the formula calls, such as s(x). A prior is given under a
    column's label, or under the text of a term for all its columns.
    """
    assert sites.observed is not None
    called: dict[str, Effect] = {
        repr(term): FORMULA_TERMS[term[0][0]].from_formula(term[0], sites)
        for term in formula
        if term[0][0] in FORMULA_TERMS
    }
    lines = [[line] for effect in called.values() for line in effect.lines]
    columns, coefficients, place = list[tuple[Column, str]](), list[Coefficient](), 0
    for term in formula:
        if effect := called.get(repr(term)):
            columns += [([[line, None, None]], effect.name) for line in effect.lines]
        elif term not in lines:
            for column in _columns(term, formula, sites):
                keys = [
                    key for key in (_label(column), ":".join(map(text_of, term))) if key in given
                ]
                if keys:
                    coefficients.append(_coefficient(column, sites, place, keys[0], coefficients))
                else:
                    columns.append((column, NAME))
                place += 1
        _refuse_too_many(len(columns) + len(coefficients))
    calendars = [term[0] for term in formula if len(term) == 1 and term[0][0] == "holidays"]
    by_name = [holidays for call in calendars for holidays in Holidays.beside(call, sites)]
    return [*_linear(columns, sites, sites.observed), *coefficients, *called.values(), *by_name]


def _coefficient(
    column: Column, sites: Sites, place: int, key: str, earlier: list[Coefficient]
) -> Coefficient:
    """Return the term of a column that has its own prior, under a name that is still free."""
    label, centre = _label(column), float(column_values(column, sites)[sites.observed].mean())
    stem = stem_of(label) or "covariate"
    while stem in [other.stem for other in earlier]:
        stem += "_"
    return Coefficient(NAME, column, label, centre, place, key, stem)


def _refuse_too_many(columns: int) -> None:
    advice = "Each level of a category and each interaction takes one."
    checks.within_limit("The number of the formula's columns", columns, MOST_COLUMNS, advice)


def _columns(term: list[Expression], formula: list[list[Expression]], sites: Sites) -> list[Any]:
    """Return the columns of one term of the formula, one for each combination of levels.

    A category leaves out its first level wherever the formula also has the term without it.
    """
    known, choices = [set(), *({text_of(part) for part in other} for other in formula)], []
    for part in term:
        values = evaluate(part, sites)
        if isinstance(values, pd.Categorical):
            levels = list(values.remove_unused_categories().categories)
            limit_categories(text_of(part), len(levels))
            reduced = set(map(text_of, term)) - {text_of(part)} in known and len(levels) > 1
            choices.append([[part, levels, level] for level in levels[reduced:]])
        else:
            choices.append([[part, None, None]])
    _refuse_too_many(math.prod(map(len, choices)))
    return list(map(list, itertools.product(*choices)))


def _label(column: list[Any]) -> str:
    return ":".join(text_of(e) + ("" if level is None else f"[{level}]") for e, _, level in column)


def _linear(columns: list[tuple[Any, str]], sites: Sites, observed: Array) -> list[Term]:
    """Return the `Linear` term of these columns, or nothing if none is left.

    Each column is made orthogonal to those before it. One that they determine is left out with a
    warning.
    """
    kept, centres, basis, spreads = [], [], np.zeros((0, int(observed.sum()))), []
    mixing, aliased = np.zeros((0, 0)), []
    for column, owner in columns:
        values = column_values(column, sites)[observed]
        residual, projections = values - values.mean(), np.zeros(len(basis))
        # A second pass removes what rounding left of the earlier columns.
        for _ in range(2):
            correction = basis @ residual / len(residual)
            residual, projections = residual - correction @ basis, projections + correction
        if not residual.std() > 1e-7 * values.std() + 1e-13 * np.abs(values).max():
            aliased.append(_label(column))
            continue
        mixing = np.pad(mixing, [(0, 1), (0, 1)])
        mixing[:, -1] = np.append(-mixing[:-1, :-1] @ projections, 1) / residual.std()
        basis = np.vstack([basis, residual / residual.std()])
        two_valued = len(np.unique(values)) == 2
        spreads.append(TWO_VALUED_SPREAD * values.std() / np.ptp(values) if two_valued else SPREAD)
        kept.append((column, owner))
        centres.append(float(values.mean()))
    if aliased:
        checks.warn(
            f"The data cannot show the effect of {', '.join(aliased)}: it is constant, or follows "
            "from the terms before it. It is left out.",
            FitWarning,
        )
    if not kept:
        return []
    chosen, owners = map(list, zip(*kept, strict=True))
    labels = list(map(_label, chosen))
    return [Linear(NAME, chosen, labels, owners, centres, (mixing * spreads).tolist())]
