"""A term of the log-rate: Gaussian weights, and a way to look sites up among them.

A term owns its prior, its graph, its values, its future and its block of the precision matrix. Its
fields are arrays or what JSON can hold, so that a saved fit can evaluate it anywhere.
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
"""By `kind`."""
FORMULA_TERMS: dict[str, type["Effect"]] = {}
"""By the `function` that asks for them in a formula."""


@dataclass(frozen=True, eq=False)
class Entries:
    """A term's value at a site is a sum of entries: each a row of its table, times a loading."""

    index: Array  # by (entry, site)
    loading: Array

    @classmethod
    def one(cls, rows: Array | int, loading: Array) -> Self:
        return cls(np.broadcast_to(rows, (1, len(loading))).astype(np.int32), loading[None])

    @classmethod
    def interpolating(cls, shares: Array, rows: int) -> Self:
        """Linearly between rows that stand evenly from 0 to 1. Beyond those, the last holds."""
        at = np.clip(shares, 0, 1) * (rows - 1)
        below = np.minimum(at.astype(np.int32), rows - 2)
        return cls(np.array([below, below + 1]), np.array([below + 1 - at, at - below]))

    @classmethod
    def of_matrix(cls, loadings: sparse.csr_array) -> Self:
        """From a matrix by (site, row) that has few entries for each site."""
        numbers = np.diff(loadings.indptr)
        sites = np.repeat(np.arange(len(numbers)), numbers)
        places = np.arange(len(sites)) - loadings.indptr[sites]
        shape = max(numbers.max(), 1), len(numbers)
        index, loading = np.zeros(shape, np.int32), np.zeros(shape)
        index[places, sites], loading[places, sites] = loadings.indices, loadings.data
        return cls(index, loading)

    def at(self, sites: Array) -> "Entries":
        return Entries(self.index[:, sites], self.loading[:, sites])


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """`name` is that of the factor of the rate to which it belongs.

    Its hyperparameters go by their roles, such as "amplitude". Their names add its `stem`.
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
        """The model's variable that holds its weights."""

    @property
    def stem(self) -> str:
        return stem_of(self.name)

    @property
    def hyperpriors(self) -> dict[str, Prior]:
        """The default prior for each role."""
        return {}

    @property
    def coefficient_labels(self) -> list[str]:
        """Of the coefficients that can take a prior of their own."""
        return []

    @abstractmethod
    def entries(self, sites: Sites) -> Entries: ...

    def owners(self, entries: Entries) -> list[str]:
        """For each entry, the factor of the rate that it is part of."""
        return [self.name] * len(entries.index)

    def rows(self, weights: Array) -> Array:
        """By (draw, row), its table times the draws' weights."""
        return weights.reshape(len(weights), -1)

    def values(self, weights: Array, entries: Entries) -> Array:
        """By (draw, site)."""
        rows = self.rows(weights)
        pairs = zip(entries.index, entries.loading, strict=True)
        return reduce(np.add, (rows[:, index] * loading for index, loading in pairs))

    def graph(self, weights: Tensor, entries: Entries) -> Tensor:
        """`values` for the model's own variable."""
        # PyTensor would walk through a NumPy index in Python, one element at a time.
        return pt.sum(weights.ravel()[pt.constant(entries.index)] * entries.loading, axis=0)

    def future_edges(self, outlook: Outlook) -> Array:
        """Where it will jump, beside the outlook's own edges."""
        return np.zeros(0)

    def future(
        self, weights: Array, hyper: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """`values` at sites beyond the window, with `hyper` by role."""
        return self.values(weights, self.entries(sites))

    def profile(self, weights: Mapping["Term", Array]) -> Profile | None:
        """Its factor along an axis of its own, given the draws' weights of all the terms."""
        return None


def stem_of(text: str) -> str:
    return re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")


@dataclass(frozen=True, eq=False)
class Effect(Term):
    """A term whose weights are independent normals, and a stretch of the variable `effects`.

    Without hyperparameters, each has the standard deviation `spread`. With an "amplitude", their
    variances add up to its square; with a "smoothness" too, they fall as rank^(−2 · smoothness).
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
        """For a `call` of its `function`, at the sites of the fit."""
        raise NotImplementedError

    @property
    def variable(self) -> str:
        return "effects"

    @property
    def table(self) -> Array:
        """By (row, weight)."""
        return np.ones((1, 1))

    @property
    def ranks(self) -> Array:
        return np.ones(self.table.shape[1])

    @property
    def lines(self) -> list[Expression]:
        """What it leaves to the regression: expressions whose straight lines belong to it."""
        return []

    def spreads(self, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        """The weights' prior standard deviations."""
        if not hyper:
            return pt.as_tensor(np.full(len(self.ranks), self.spread))
        power = hyper["smoothness"].tensor if "smoothness" in hyper else 0.0
        shares = pt.exp(-2 * power * np.log(self.ranks))
        return hyper["amplitude"].tensor * pt.sqrt(shares / shares.sum())

    def block(self, names: Mapping[str, str]) -> Block:
        """Its block of the prior's precision, given the hyperparameters' names by role."""
        if not names:
            return FixedSpreads(np.full(len(self.ranks), self.spread))
        return FallingSpreads(self.ranks, names["amplitude"], names.get("smoothness"), self.slow)

    def rows(self, weights: Array) -> Array:
        return weights @ self.table.T

    def graph(self, weights: Tensor, entries: Entries) -> Tensor:
        return super().graph(pt.dot(self.table, weights), entries)


@dataclass(frozen=True, eq=False)
class Process(Term):
    """A term with a variable of its own, which has a value for each knot of time or each pixel."""

    @abstractmethod
    def add_to(self, builder: Builder, hyper: Mapping[str, Hyperparameter]) -> Tensor:
        """Add that variable, with its prior."""

    @abstractmethod
    def block(self, names: Mapping[str, str]) -> Block:
        """Its block of the prior's precision, given the hyperparameters' names by role."""

    @abstractmethod
    def knots_at(self, points: Array) -> Array:
        """For (n, d) points, the place of their value in the flattened variable."""

    def entries(self, sites: Sites) -> Entries:
        return Entries.one(self.knots_at(sites.points), np.ones(len(sites)))

    def values(self, weights: Array, entries: Entries) -> Array:
        return self.rows(weights)[:, entries.index[0]]
