"""The log-rate: a level plus terms, each looked up at the sites of a mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.models.curve import value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.term import TERMS, Effect, Entries, Process, Term
from pymc_intensity.models.log_linear.terms.linear import Coefficient, Linear


def stacked(entries: list[Entries], tables: list[Array]) -> tuple[Entries, Array]:
    """Several terms' entries, as entries of one table that has theirs along its diagonal."""
    firsts = np.cumsum([0, *map(len, tables)]).astype(np.int32)
    index = np.vstack([own.index + first for own, first in zip(entries, firsts, strict=False)])
    return Entries(index, np.vstack([own.loading for own in entries])), block_diag(*tables)


@dataclass(frozen=True, eq=False)
class LogRate:
    """For each of the `terms`, its `entries` and the names of its hyperparameters by role.

    `fixed` has the values of those hyperparameters and coefficients that are no variables.
    Terms that were made for a panel have its `lead`, as `Sites` do. If a panel is the prior, the
    variable `effects` has the departures from its `centres`.
    """

    level: float
    terms: list[Term]
    entries: list[Entries]
    hyper_names: list[dict[str, str]]
    fixed: dict[str, float]
    lead: float = 0.0
    centres: list[float] | None = None

    def at(self, sites: Sites) -> Self:
        """With its terms looked up at other sites, or under other covariates."""
        sites = self._led(sites)
        return replace(self, entries=[term.entries(sites) for term in self.terms])

    def _led(self, sites: Sites) -> Sites:
        return replace(sites, lead=self.lead) if self.lead else sites

    def _effects(self, draws: Draws) -> Array:
        return draws["effects"] if self.centres is None else draws["effects"] + self.centres

    def design(self, sites: Array) -> Array:
        """By (effect, site), as a dense matrix."""
        entries = dict(zip(self.terms, self.entries, strict=True))
        return np.vstack(
            [t.values(np.eye(len(t.ranks)), entries[t].at(sites)) for t in self.stretches]
        )

    @property
    def variables(self) -> tuple[str, ...]:
        names = [term.variable for term in self.terms]
        for term, own in zip(self.terms, self.hyper_names, strict=True):
            names += [own[role] for role in term.carried_on_by]
        return tuple(name for name in dict.fromkeys(names) if name not in self.fixed)

    @cached_property
    def stretches(self) -> dict[Effect, slice]:
        """Of the variable `effects`, for the terms that share it."""
        own = [term for term in self.terms if isinstance(term, Effect)]
        bounds = np.cumsum([0, *(len(term.ranks) for term in own)]).tolist()
        return {term: slice(*bounds[k : k + 2]) for k, term in enumerate(own)}

    def weights(self, term: Term, draws: Draws) -> Array:
        if isinstance(term, Effect):
            return self._effects(draws)[:, self.stretches[term]]
        return value_of(term.variable, draws, self.fixed)

    def hyper(self, term: Term, draws: Draws) -> Draws:
        """By role, those that its future reads."""
        names = self.hyper_names[self.terms.index(term)]
        return {role: value_of(names[role], draws, self.fixed) for role in term.carried_on_by}

    def graph(self, weights: Mapping[Term, Tensor], sites: Array) -> Tensor:
        pairs = zip(self.terms, self.entries, strict=True)
        return self.level + sum(term.graph(weights[term], own.at(sites)) for term, own in pairs)

    def evaluator(self, sites: Array) -> Callable[[Draws], Array]:
        """A function for the sum of the terms' `values`, which takes all the effects at once."""
        entries = {t: own.at(sites) for t, own in zip(self.terms, self.entries, strict=True)}
        lookup, table = None, np.zeros(0)
        if self.stretches:
            every, table = stacked(
                [entries.pop(term) for term in self.stretches], [t.table for t in self.stretches]
            )
            starts = np.arange(len(sites) + 1) * len(every.index)
            held = every.loading.T.ravel(), every.index.T.ravel(), starts
            lookup = sparse.csr_array(held, (len(sites), len(table)))

        def logs(draws: Draws) -> Array:
            total: Any = self.level
            if lookup is not None:
                total = total + (lookup @ (table @ self._effects(draws).T)).T
            for term, own in entries.items():
                total = total + term.values(self.weights(term, draws), own)
            return total

        return logs

    def factors(self, draws: Draws, sites: Array) -> dict[str, Array]:
        """The logs of the rate's factors, with the level in the trend and any noise last."""
        size = len(next(iter(draws.values())))
        found = {"trend": np.full((size, len(sites)), self.level)}
        for term, entries in zip(self.terms, self.entries, strict=True):
            owners, here = np.array(term.owners(entries)), entries.at(sites)
            for name in dict.fromkeys(owners.tolist()):
                own = Entries(here.index[owners == name], here.loading[owners == name])
                found[name] = found.get(name, 0) + term.values(self.weights(term, draws), own)
        return found

    def future(
        self, draws: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        logs = np.full((len(next(iter(draws.values()))), len(sites)), self.level)
        sites = self._led(sites)
        for term in self.terms:
            weights, hyper = self.weights(term, draws), self.hyper(term, draws)
            logs += term.future(weights, hyper, sites, outlook, rng)
        return logs

    def coefficients(self, draws: Draws, with_intercept: bool) -> dict[str, Array]:
        """In the columns' own units. The intercept is the log-rate where all of them are zero."""
        found: list[tuple[str, Array, float]] = []
        for term in self.terms:
            if isinstance(term, Linear):
                slopes = term.rows(self.weights(term, draws)).T
                own = np.flatnonzero(np.array(term.factors) == term.name)
                found += [(term.labels[k], slopes[k], term.centres[k]) for k in own]
            elif isinstance(term, Coefficient):
                found.insert(term.place, (term.label, self.weights(term, draws), term.centre))
        named = {label: values for label, values, _ in found}
        if not with_intercept:
            return named
        at_centres = self.level + self._effects(draws)[:, 0]
        return {"Intercept": at_centres - sum(x * centre for _, x, centre in found), **named}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        weights: dict[Term, Array] = {
            term: self.weights(term, draws) for term in self.terms if not isinstance(term, Process)
        }
        return {term.name: found for term in weights if (found := term.profile(weights))}

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, terms = dict[str, Array](), []
        for k, (term, entries) in enumerate(zip(self.terms, self.entries, strict=True)):
            own = {field.name: getattr(term, field.name) for field in fields(term)}
            held = {name: x for name, x in own.items() if isinstance(x, np.ndarray)}
            arrays |= {f"term_{k}_{name}": x for name, x in (held | vars(entries)).items()}
            plain = {name: value for name, value in own.items() if name not in held}
            terms.append({"kind": term.kind, "arrays": list(held), "fields": plain})
        rest = {"level": self.level, "hyper_names": self.hyper_names, "fixed": self.fixed}
        rest |= {"lead": self.lead, "centres": self.centres}
        return arrays, {"terms": terms, **rest}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], saved: dict[str, Any]) -> Self:
        terms, entries = [], []
        for k, term in enumerate(saved["terms"]):
            if term["kind"] not in TERMS:
                raise ValueError(
                    f"This result's term, {term['kind']!r}, is unknown: import its module."
                )
            held: dict[str, Any] = {name: arrays[f"term_{k}_{name}"] for name in term["arrays"]}
            terms.append(TERMS[term["kind"]](**term["fields"], **held))
            entries.append(Entries(arrays[f"term_{k}_index"], arrays[f"term_{k}_loading"]))
        rest = {name: value for name, value in saved.items() if name != "terms"}
        return cls(terms=terms, entries=entries, **rest)
