"""All terms together: their design, their prior, and what they say in the user's units."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.linalg import block_diag

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.custom_steps.log_linear.design import Design, EffectsPrior
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.curve_roles import Profile
from pymc_intensity.models.log_linear.expressions import Sites, text_of
from pymc_intensity.models.log_linear.terms import (
    Cycle,
    Drift,
    Intercept,
    Level,
    Linear,
    Smooth,
    Term,
    restored,
)

SPREADS = {Intercept: 3.0, Drift: 1.0, Linear: 1.0}
"""The terms whose effects have a fixed prior, and its standard deviation."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The terms, those with a fixed prior first, and their entries at the fitted sites.

    `index` and `loading` are by (entry, site), and `owners` has each entry's factor of the rate.
    """

    terms: list[Term]
    index: Array
    loading: Array
    owners: list[str]

    @classmethod
    def at(cls, terms: list[Term], sites: Sites) -> Self:
        terms, first = sorted(terms, key=lambda term: type(term) not in SPREADS), 0
        index, loading, owners = [], [], []
        for term in terms:
            entries = term.entries(sites)
            index += [first + rows for rows, _ in entries]
            loading += [weights for _, weights in entries]
            owners += term.owners if isinstance(term, Linear) else [term.name] * len(entries)
            first += len(term.table)
        shape = len(index), len(sites)
        return cls(
            terms, np.reshape(index, shape).astype(np.int32), np.reshape(loading, shape), owners
        )

    @classmethod
    def restored(
        cls, saved: list[dict[str, Any]], index: Array, loading: Array, owners: list[str]
    ) -> Self:
        return cls(list(map(restored, saved)), index, loading, owners)

    @cached_property
    def table(self) -> Array:
        return block_diag(*(term.table for term in self.terms))

    @cached_property
    def bounds(self) -> Array:
        """Between the terms' effects."""
        return np.cumsum([0, *(term.table.shape[1] for term in self.terms)])

    def design(self, sites: Array) -> Design:
        return Design.of(self.index[:, sites], self.loading[:, sites], self.table)

    def lookup(self, sites: Array | slice, owner: str | None = None) -> sparse.csr_array:
        """B for these sites, by (site, row of the table); for all entries, or one factor's."""
        chosen = [k for k, name in enumerate(self.owners) if owner in (None, name)]
        index, loading = (x[:, sites][chosen].T for x in (self.index, self.loading))
        starts = np.arange(len(index) + 1) * len(chosen)
        return sparse.csr_array(
            (loading.ravel(), index.ravel(), starts), (len(index), len(self.table))
        )

    def logs(self, effects: Array, lookup: sparse.csr_array) -> Array:
        """X β, by (draw, site)."""
        return (lookup @ (self.table @ effects.T)).T

    def symbolic(self, effects: Tensor, sites: Array) -> Tensor:
        values = pt.dot(self.table, effects)
        return pt.sum(values[pt.constant(self.index[:, sites])] * self.loading[:, sites], axis=0)

    def of(self, term: Term, effects: Array) -> Array:
        """By (draw, row), the term's table times its effects."""
        k = self.terms.index(term)
        return effects[:, self.bounds[k] : self.bounds[k + 1]] @ term.table.T

    def coefficients(self, effects: Array, level: float | None) -> dict[str, Array]:
        """Given the constant `level` that the effects add to, the first is the intercept."""
        found: dict[str, Array] = {}
        if level is not None:
            found["Intercept"] = level + effects[:, 0]
        for term in self.terms:
            if isinstance(term, Linear):
                slopes, own = self.of(term, effects), np.array(term.owners) == term.name
                found |= dict(zip(np.array(term.labels)[own].tolist(), slopes.T[own], strict=True))
                if level is not None:
                    found["Intercept"] = found["Intercept"] - slopes @ (
                        own * np.array(term.centres)
                    )
        return found

    def profiles(self, effects: Array) -> dict[str, Profile]:
        found = {}
        for term in self.terms:
            if isinstance(term, Cycle) and term.by is None:
                found[term.name] = self._cycle(term, effects)
            elif isinstance(term, Smooth):
                linear = next(t for t in self.terms if isinstance(t, Linear))
                at, logs = np.linspace(term.low, term.high, len(term.table)), self.of(term, effects)
                for k in np.flatnonzero(np.array(linear.owners) == term.name):
                    logs = logs + self.of(linear, effects)[:, k, None] * (at - linear.centres[k])
                found[term.name] = Profile(text_of(term.expression), at, np.exp(logs)[:, None], [])
        return found

    def _cycle(self, cycle: Cycle, effects: Array) -> Profile:
        shared, groups, parts = self.of(cycle, effects)[:, None], [], []
        for term in self.terms:
            if isinstance(term, Cycle) and term.name == cycle.name and term.by is not None:
                groups += [f"{text_of(term.by)} = {level}" for level in term.levels]
                parts.append(shared + self.of(term, effects).reshape(len(effects), -1, cycle.slots))
        phases = (np.arange(cycle.slots) + 0.5) / cycle.slots * cycle.period
        values = np.exp(np.concatenate(parts or [shared], axis=1))
        return Profile(f"{cycle.name}_phase", phases, values, groups, cycle.period, cycle.months)

    @property
    def prior(self) -> EffectsPrior:
        fixed = [np.full(len(t.ranks), SPREADS[type(t)]) for t in self.terms if type(t) in SPREADS]
        ranks = np.concatenate([term.ranks for term in self.terms])
        return EffectsPrior(np.concatenate([[], *fixed]), self.bounds[len(fixed) :], np.log(ranks))

    def add_to(
        self, builder: Builder, priors: dict[str, Any]
    ) -> tuple[Tensor, list[Hyperparameter]]:
        """The variable `effects`, and each block's two hyperparameters. It takes from `priors`."""
        spreads, hyper = [pt.as_tensor(self.prior.spreads)], []
        for term in (term for term in self.terms if type(term) not in SPREADS):
            stem = _stem(term, builder)
            own = [
                builder.hyperparameter(name, priors.pop(name, default))
                for name, default in zip(
                    (f"{stem}_amplitude", f"{stem}_smoothness"), _defaults(term), strict=False
                )
            ]
            hyper += [*own, Hyperparameter(1.0)][:2]
            shares = pt.exp(-2 * hyper[-1].tensor * np.log(term.ranks))
            spreads.append(hyper[-2].tensor * pt.sqrt(shares / shares.sum()))
        builder.model.add_coord("effect", np.arange(self.bounds[-1]))
        with builder.model:
            return pm.Normal("effects", 0, pt.concatenate(spreads), dims="effect"), hyper


def _defaults(term: Term) -> list[Tensor]:
    """An amplitude's prior peaks at zero, so a term that the data do not show shrinks away."""
    if isinstance(term, Level):
        return [pm.HalfStudentT.dist(3, 0.5)]
    power = 2.0 if isinstance(term, Smooth) else 1.3
    return [pm.HalfStudentT.dist(3, 0.3), pm.LogNormal.dist(np.log(power), 0.4)]


def _stem(term: Term, builder: Builder) -> str:
    by = f" by {text_of(term.by)}" if isinstance(term, Cycle) and term.by else ""
    stem = re.sub(r"\W+", "_", term.name + by, flags=re.ASCII).strip("_")
    while f"{stem}_amplitude" in builder.priors | builder.fixed:
        stem += "_"
    return stem


def refuse_unused(priors: dict[str, Any], builder: Builder) -> None:
    if priors:
        known = ", ".join(builder.priors | builder.fixed) or "none"
        raise ValueError(
            f"priors has {next(iter(priors))!r}, and this model's hyperparameters are: {known}."
        )
