"""Parse a formula into terms. The library `formulae` reads its syntax, and nothing runs as code."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from pymc_intensity.events import checks
from pymc_intensity.models.log_linear.expressions import (
    COMPARISONS,
    FUNCTIONS,
    NAME,
    OPERATORS,
    VALUE,
    Expression,
    text_of,
)
from pymc_intensity.models.log_linear.term import FORMULA_TERMS

# Interactions multiply terms quickly, so a formula with more than this is refused before it grows.
MOST_TERMS = 1000
Terms: TypeAlias = list[list[Expression]]
"""Each term is the product of its expressions. The empty product is the intercept."""


class _FormulaScanner(Scanner):
    """The scanner of `formulae`, which here also reads numbers such as 1e3."""

    def add_token(self, kind: str, literal: Any = None) -> None:
        if kind == "NUMBER" and (exponent := re.match(r"[eE][-+]?\d+", self.code[self.current :])):
            self.current += exponent.end()
            literal = float(self.code[self.start : self.current])
        super().add_token(kind, literal)


class _FormulaParser(Parser):
    """The parser of `formulae`, with powers as in Python and R.

    A power binds more tightly than a sign, and from the right.
    """

    def multiple_interaction(self) -> Any:
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        base = self.call()
        if self.match(["STAR_STAR"]):
            return expr.Binary(base, self.previous(), self.multiple_interaction())
        return base


def terms_of(formula: str | Sequence[str] | None, names: list[str]) -> Terms:
    """Return the terms of a formula or of a list of names; for None, one for each covariate.

    `names` are the events' covariates. Text that is such a name is taken as it stands.
    """
    if formula is None or (isinstance(formula, str) and formula in names):
        return [[[NAME, name]] for name in (names if formula is None else [formula])]
    if isinstance(formula, str):
        return _parsed(formula) if formula.strip() else []
    if not isinstance(formula, list | tuple) or not all(
        isinstance(entry, str) for entry in formula
    ):
        raise ValueError(f"covariates must be a formula or a list of names, not {formula!r}.")
    return [[[NAME, name]] for name in dict.fromkeys(formula)]


class _NotTermsError(Exception):
    """The formula has a response or a random effect, or removes the intercept."""


def _parsed(formula: str) -> Terms:
    """Return a formula's terms without the intercept, or raise an error that explains its fault."""
    try:
        parser = _FormulaParser(_FormulaScanner(formula).scan())
        tree = parser.parse()
        if not parser.at_end():
            raise ParseError(f"{parser.peek().lexeme!r} follows no operator")
        terms = [term for term in _expanded(tree) if term]
    except (ScanError, ParseError, RecursionError, IndexError, AttributeError) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {error}. Put a name that has spaces or signs "
            "between backticks."
        ) from None
    except _NotTermsError:
        raise ValueError(
            f"The formula {formula!r} must list terms alone, as 'law + log(price)' does: without "
            "a response or random effects, and with the intercept left in."
        ) from None
    for term in terms:
        if len(term) > 1 and (
            whole_terms := [part[0] for part in term if part[0] in FORMULA_TERMS]
        ):
            raise ValueError(
                f"{whole_terms[0]}() stands alone, unlike {':'.join(map(text_of, term))}."
            )
    return terms


def _expanded(node: Any) -> Terms:
    """Multiply out the operators of Wilkinson and Rogers (1973) in a node of the syntax tree."""
    if isinstance(node, expr.Grouping):
        return _expanded(node.expression)
    if isinstance(node, expr.Unary) and node.operator.lexeme == "+":
        return _expanded(node.right)
    if isinstance(node, expr.Literal):
        if node.value == 0:
            raise _NotTermsError
        return [[]] if node.value == 1 else [[[NAME, str(node.value)]]]
    if isinstance(node, expr.Unary | expr.Assign):
        raise _NotTermsError
    if not isinstance(node, expr.Binary):
        return [[_expression(node, outermost=True)]]
    symbol, left = node.operator.lexeme, _expanded(node.left)
    if symbol in ("~", "|"):
        raise _NotTermsError
    if symbol == "**":
        return _interactions(left, getattr(node.right, "value", None))
    right = _expanded(node.right)
    if symbol == "+":
        return _distinct([*left, *right])
    if symbol == "-":
        if [] in right:
            raise _NotTermsError
        removed = set(map(_identity, right))
        return [term for term in left if _identity(term) not in removed]
    if symbol == "/":
        return _distinct([*left, *(_product([*left, term]) for term in right)])
    if symbol not in (":", "*"):
        raise ParseError(f"{symbol} belongs within I(), as in I(x > 30)")
    _within_limit(len(left) * len(right))
    products = list(map(_product, itertools.product(left, right)))
    return _distinct(products if symbol == ":" else [*left, *right, *products])


def _interactions(terms: Terms, order: object) -> Terms:
    """Return `(terms)**order`, which is all products of up to so many of the terms."""
    if not isinstance(order, int) or order < 1:
        raise ParseError("outside I(), a power is the whole order of interactions")
    if len(terms) == 1 and order > 1:
        name = ":".join(map(text_of, terms[0]))
        checks.warn(
            f"In a formula, {name}**{order} is {name}. For its power, write I({name}**{order})."
        )
    sizes = range(1, min(order, len(terms)) + 1)
    _within_limit(sum(math.comb(len(terms), size) for size in sizes))
    groups = (group for size in sizes for group in itertools.combinations(terms, size))
    return _distinct(list(map(_product, groups)))


def _product(terms: Iterable[list[Expression]]) -> list[Expression]:
    """Multiply terms, in which a factor counts once."""
    return list({repr(part): part for term in terms for part in term}.values())


def _identity(term: list[Expression]) -> frozenset[str]:
    """Return a key that is the same for a term's factors in any order."""
    return frozenset(map(repr, term))


def _distinct(terms: Terms) -> Terms:
    by_identity: dict[frozenset[str], list[Expression]] = {}
    for term in terms:
        by_identity.setdefault(_identity(term), term)
    _within_limit(len(by_identity))
    return list(by_identity.values())


def _within_limit(terms: int) -> None:
    checks.within_limit(
        "The number of the formula's terms", terms, MOST_TERMS, "Leave out the high interactions."
    )


def _expression(node: Any, outermost: bool = False) -> Expression:
    """Turn a node of the syntax tree into an expression.

    A function that makes a whole term, such as `s`, is allowed only as the `outermost`.
    """
    if isinstance(node, expr.Grouping):
        return _expression(node.expression)
    if isinstance(node, expr.Variable) and node.level is None:
        return [NAME, node.name.lexeme]
    if isinstance(node, expr.QuotedName):
        return [NAME, node.expression.lexeme[1:-1]]
    if isinstance(node, expr.Literal):
        return [VALUE, node.value]
    if isinstance(node, expr.Unary):
        return [node.operator.lexeme, [VALUE, 0], _expression(node.right)]
    if isinstance(node, expr.Binary) and (symbol := node.operator.lexeme) in OPERATORS:
        left, right = _expression(node.left), _expression(node.right)
        if symbol in COMPARISONS and isinstance(node.left, expr.Binary) and _compares(node.left):
            return ["*", left, [symbol, _expression(node.left.right), right]]  # as in 0 < x < 1
        return [symbol, left, right]
    if not isinstance(node, expr.Call):
        raise ParseError("it holds an operator, a subscript or a named argument that is not known")
    name = node.callee.name.lexeme.removeprefix("np.")
    known = name in FUNCTIONS or (name in FORMULA_TERMS and outermost)
    if not known or any(isinstance(argument, expr.Assign) for argument in node.args):
        raise ValueError(
            f"A formula cannot use {name}() like this. It knows {', '.join(FUNCTIONS)}, and as a "
            f"whole term {', '.join(FORMULA_TERMS)}, all without named arguments."
        )
    return [name, *map(_expression, node.args)]


def _compares(node: Any) -> bool:
    return node.operator.lexeme in COMPARISONS
