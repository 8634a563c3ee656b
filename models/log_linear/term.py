"""Define the base classes for the terms of an additive model's log-rate.

Every term is linear in its Gaussian weights w. At site i its value is

    Σₑ loading[e, i] · (table @ w)[index[e, i]]

A term owns its prior, its graph, its values, its future and its block of the precision matrix. Its
fields are arrays or what JSON can hold, so that a saved fit can evaluate it anywhere.

To add a term, subclass `Effect` or `Process` as a frozen dataclass in the folder `terms`, and give
it a `kind`. An `Effect` needs only `entries`, and a `table` if it has more than one weight.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, FallingSpreads, FixedSpreads
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile
from pymc_intensity.models.log_linear.expressions import Expression, Sites

TERMS: dict[str, type["Term"]] = {}
"""Every class of term, by its `kind`."""
FORMULA_TERMS: dict[str, type["Effect"]] = {}
"""The classes of term that a formula can call, by the name of their `function`."""


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse map from the rows of a term's table to the sites.

    The term's value at a site is the sum over its entries of row `index` times `loading`. Both
    arrays are by (entry, site).
    """

    index: Array  # by (entry, site)
    loading: Array

    @classmethod
    def one(cls, rows: Array | int, loading: Array) -> Self:
        """Return one entry for each site. `rows` is each site's row, or one row for all."""
        return cls(np.broadcast_to(rows, (1, len(loading))).astype(np.int32), loading[None])

    @classmethod
    def interpolating(cls, shares: Array, rows: int) -> Self:
        """Return entries that interpolate linearly between rows spaced evenly from 0 to 1.

        `shares` are the sites' positions on that scale. Outside it, the nearest row holds.
        """
        at = np.clip(shares, 0, 1) * (rows - 1)
        below = np.minimum(at.astype(np.int32), rows - 2)
        return cls(np.array([below, below + 1]), np.array([below + 1 - at, at - below]))

    @classmethod
    def of_matrix(cls, loadings: sparse.csr_array) -> Self:
        """Return the entries of a matrix by (site, row) that has few nonzeros for each site."""
        numbers = np.diff(loadings.indptr)
        sites = np.repeat(np.arange(len(numbers)), numbers)
        places = np.arange(len(sites)) - loadings.indptr[sites]
        shape = max(numbers.max(), 1), len(numbers)
        index, loading = np.zeros(shape, np.int32), np.zeros(shape)
        index[places, sites], loading[places, sites] = loadings.indices, loadings.data
        return cls(index, loading)

    def at(self, sites: Array) -> "Entries":
        """Return the entries of the sites with these indices."""
        return Entries(self.index[:, sites], self.loading[:, sites])


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One summand of the log-rate.

    `name` is the factor of the rate to which it belongs, such as "trend". Several terms can share
    one. `kind` identifies the class in a saved fit, and setting it registers the class in `TERMS`.

    A term knows its hyperparameters by their roles, such as "amplitude". In the model each is named
    `<stem>_<role>`. A subclass must give `variable` and `entries`.
    """

    kind: ClassVar[str]
    carried_on_by: ClassVar[tuple[str, ...]] = ()
    """The roles of the hyperparameters that its `future` reads."""
    name: str

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            TERMS[cls.kind] = cls

    @property
    @abstractmethod
    def variable(self) -> str:
        """The name of the model's variable that holds the term's weights."""

    @property
    def stem(self) -> str:
        """The prefix of the names of the term's hyperparameters."""
        return stem_of(self.name)

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        """The default prior of each hyperparameter, by role. A number fixes it."""
        return {}

    @property
    def coefficient_labels(self) -> list[str]:
        """The labels of the term's coefficients to which a user can give a prior."""
        return []

    @abstractmethod
    def entries(self, sites: Sites) -> Entries:
        """Return which rows of the term's table each site reads, and with which loadings.

        The sites may be any, also beyond the window, so nothing may be learned from them here.
        """

    def owners(self, entries: Entries) -> list[str]:
        """Return the name of the factor of the rate that each entry is part of."""
        return [self.name] * len(entries.index)

    def rows(self, weights: Array) -> Array:
        """Return the table, by default the identity, times the weights, by (draw, row)."""
        return weights.reshape(len(weights), -1)

    def values(self, weights: Array, entries: Entries) -> Array:
        """Return the term's contribution to the log-rate, by (draw, site)."""
        rows = self.rows(weights)
        pairs = zip(entries.index, entries.loading, strict=True)
        return reduce(np.add, (rows.take(index, axis=1) * loading for index, loading in pairs))

    def graph(self, weights: Tensor, entries: Entries) -> Tensor:
        """Return what `values` does, by site, as a graph of the model's variable `weights`."""
        # PyTensor would walk through a NumPy index in Python, one element at a time.
        return pt.sum(weights.ravel()[pt.constant(entries.index)] * entries.loading, axis=0)

    def future_edges(self, outlook: Outlook) -> Array:
        """Return the future times at which the term will jump, apart from the outlook's edges."""
        return np.zeros(0)

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Return the term's values at sites beyond the window, by (draw, site).

        `hyper` has the draws of the roles in `carried_on_by`. By default the fitted shape goes on.
        A term that keeps changing at random overrides this, and draws from `rng`.
        """
        return self.values(weights, self.entries(sites))

    def profile(self, weights: Mapping["Term", Array]) -> Profile | None:
        """Return the term's factor along an axis of its own, such as a cycle's phase, or None.

        `weights` has the draws of every term's weights, so that related terms can be added in.
        """
        return None


def stem_of(text: str) -> str:
    """Return the text with underscores for all that cannot stand in a variable's name."""
    return re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")


@dataclass(frozen=True, eq=False)
class Effect(Term):
    """A term whose weights are independent normals, held in a slice of the variable `effects`.

    Without hyperparameters, each weight has the standard deviation `spread`. With an "amplitude",
    their variances add up to its square. With a "smoothness" too, they fall as rank^(−2 ·
    smoothness).

    A subclass gives `entries` and usually `table`. To be callable in a formula, it also sets
    `function` and gives `from_formula`.
    """

    function: ClassVar[str | None] = None
    """The name by which a formula asks for it, if one can."""
    spread: ClassVar[float] = 1.0
    slow: ClassVar[bool] = False
    """Whether it can explain what a long-lived noise would."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.function:
            FORMULA_TERMS[cls.function] = cls

    @classmethod
    def from_formula(cls, call: Expression, sites: Sites) -> Self:
        """Return the term for a `call` of its `function`, given the sites of the fit.

        `call` is the function's name followed by its arguments. Raise a ValueError if they do not
        suit.
        """
        raise NotImplementedError

    @property
    def variable(self) -> str:
        return "effects"

    @property
    def table(self) -> Array:
        """The matrix by (row, weight) whose columns are the term's basis functions."""
        return np.ones((1, 1))

    @property
    def ranks(self) -> Array:
        """Each weight's rank, such as its wave's frequency. Higher ranks can be shrunk more."""
        return np.ones(self.table.shape[1])

    @property
    def lines(self) -> list[Expression]:
        """The expressions whose linear effect the regression fits on this term's behalf."""
        return []

    def spreads(self, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        """Return the weights' prior standard deviations, given the hyperparameters by role."""
        if not hyper:
            return pt.as_tensor(np.full(len(self.ranks), self.spread))
        if "smoothness" not in hyper:
            return hyper["amplitude"].tensor * pt.as_tensor(
                np.full(len(self.ranks), len(self.ranks) ** -0.5)
            )
        shares = pt.exp(hyper["smoothness"].tensor * (-2 * np.log(self.ranks)))
        return hyper["amplitude"].tensor * pt.sqrt(shares / shares.sum())

    def block(self, names: Mapping[str, str]) -> Block:
        """Return the same prior as `spreads` for the kernel, given the hyperparameters' names."""
        if not names:
            return FixedSpreads(np.full(len(self.ranks), self.spread))
        return FallingSpreads(self.ranks, names["amplitude"], names.get("smoothness"), self.slow)

    def rows(self, weights: Array) -> Array:
        return weights @ self.table.T

    def graph(self, weights: Tensor, entries: Entries) -> Tensor:
        return super().graph(pt.dot(self.table, weights), entries)


@dataclass(frozen=True, eq=False)
class Process(Term):
    """A term with a variable of its own, which has a value for each knot of time or each pixel.

    The values may be correlated. A subclass gives `variable`, and states its prior twice: for PyMC
    in `add_to`, and for the kernel in `block`. `knots_at` says which value holds where.
    """

    @abstractmethod
    def add_to(self, builder: Builder, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        """Add the term's variable to the builder's model, and return it. `hyper` is by role."""

    @abstractmethod
    def block(self, names: Mapping[str, str]) -> Block:
        """Return its block of the prior's precision, given the hyperparameters' names by role."""

    @abstractmethod
    def knots_at(self, points: Array) -> Array:
        """Return for each of (n, d) points the index of its value in the flattened variable."""

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(self.knots_at(sites.points), np.ones(len(sites)))

    def values(self, weights: Array, entries: Entries) -> Array:
        return self.rows(weights)[:, entries.index[0]]
