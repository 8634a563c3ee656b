"""A formula as terms. `formulae` parses it and expands its operators, but evaluates nothing."""

from collections.abc import Sequence
from typing import Any

from formulae.parser import ParseError, Parser
from formulae.resolver import Resolver, ResolverError
from formulae.scanner import ScanError, Scanner
from formulae.terms import Intercept, Model
from formulae.terms import call_resolver as lazy

from pymc_intensity.models.log_linear.expressions import (
    FUNCTIONS,
    NAME,
    OPERATORS,
    VALUE,
    Expression,
    text_of,
)

SMOOTH = "s"
FAULTS = (ScanError, ParseError, ResolverError, lazy.CallResolverError, RecursionError)


def terms_of(given: str | Sequence[str] | None, names: list[str]) -> list[list[Expression]]:
    """Each term is the product of its expressions. `names` are the events' covariates.

    A name is taken as it stands, whatever it looks like.
    """
    if given is None or (isinstance(given, str) and given in names):
        return [[[NAME, name]] for name in (names if given is None else [given])]
    if isinstance(given, str):
        return _parsed(given) if given.strip() else []
    if not isinstance(given, list | tuple) or not all(isinstance(entry, str) for entry in given):
        raise ValueError(f"covariates must be a formula or a list of names, not {given!r}.")
    return [[[NAME, name]] for name in dict.fromkeys(given)]


def _parsed(formula: str) -> list[list[Expression]]:
    try:
        parser = Parser(Scanner(formula).scan())
        model = Resolver(parser.parse()).resolve()
        if not parser.at_end():
            raise ParseError(f"{parser.peek().lexeme!r} follows no operator")
    except (*FAULTS, IndexError, AttributeError, TypeError, ValueError, KeyError) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {error}. Put a name that has spaces or signs "
            "between backticks."
        ) from None
    model = model if isinstance(model, Model) else Model(model)
    terms = [term for term in model.common_terms if not isinstance(term, Intercept)]
    if model.response is not None or model.group_terms or len(terms) == len(model.common_terms):
        raise ValueError(
            f"The formula {formula!r} must list terms alone, as 'law + log(price)' does: without "
            "a response or random effects, and with the intercept left in."
        )
    found = [[_factor(part) for part in term.components] for term in terms]
    for term in found:
        if any(part[0] == SMOOTH and (len(part) != 2 or len(term) > 1) for part in term):
            raise ValueError(
                f"s() takes one covariate and stands alone, unlike {':'.join(map(text_of, term))}."
            )
    return found


def _factor(component: Any) -> Expression:
    return (
        _expression(component.call, True)
        if hasattr(component, "call")
        else [NAME, str(component.name)]
    )


def _expression(node: Any, outermost: bool = False) -> Expression:
    if isinstance(node, lazy.LazyVariable):
        return [NAME, node.name]
    if isinstance(node, lazy.LazyValue):
        return [VALUE, node.value]
    parts = [_expression(part) for part in node.args]
    if isinstance(node, lazy.LazyOperator) and node.symbol in OPERATORS:
        return [node.symbol, *[[VALUE, 0]] * (len(parts) == 1), *parts]
    name = getattr(node, "callee", "").removeprefix("np.")
    if name not in (*FUNCTIONS, *[SMOOTH] * outermost) or node.kwargs:
        raise ValueError(
            f"A formula cannot use {node}. It knows {', '.join(FUNCTIONS)}, and s for a smooth "
            "term, all without named arguments."
        )
    return [name, *parts]
