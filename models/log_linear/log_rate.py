"""This module holds the additive model's log-rate: a level plus a list of terms.

Each term has `Entries`, which say what rows of its table each site of the mesh takes. From those,
`LogRate` gives the sum as numbers for any draws, as a PyTensor graph, and in the future.
"""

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

# A design of at most so many numbers stays in the processor's cache, and is quickest when dense.
MOST_DENSE = 2**19


def stacked(entries: list[Entries], tables: list[Array]) -> tuple[Entries, Array]:
    """Join several terms' entries into those of one block-diagonal table, and return both."""
    firsts = np.cumsum([0, *map(len, tables)]).astype(np.int32)
    index = np.vstack([part.index + first for part, first in zip(entries, firsts, strict=False)])
    return Entries(index, np.vstack([part.loading for part in entries])), block_diag(*tables)


@dataclass(frozen=True, eq=False)
class LogRate:
    """The `terms` of a log-rate, each with its `entries` and its hyperparameters' names by role.

    `fixed` has the values of those hyperparameters and coefficients that are no variables. Terms
    that were made for a panel have its `lead`, as `Sites` do. If a panel is the prior, the variable
    `effects` holds the departures from its `centres`.
    """

    level: float
    terms: list[Term]
    entries: list[Entries]
    hyper_names: list[dict[str, str]]
    fixed: dict[str, float]
    lead: float = 0.0
    centres: list[float] | None = None

    def at(self, sites: Sites) -> Self:
        """Return this log-rate with its terms looked up at other sites, or under other
        covariates.
        """
        sites = self._led(sites)
        return replace(self, entries=[term.entries(sites) for term in self.terms])

    def _led(self, sites: Sites) -> Sites:
        return replace(sites, lead=self.lead) if self.lead else sites

    def _effects(self, draws: Draws) -> Array:
        return draws["effects"] if self.centres is None else draws["effects"] + self.centres

    def design(self, sites: Array) -> Array:
        """Return the design by (effect, site), as a dense matrix."""
        entries = dict(zip(self.terms, self.entries, strict=True))
        return np.vstack(
            [t.values(np.eye(len(t.ranks)), entries[t].at(sites)) for t in self.stretches]
        )

    @property
    def variables(self) -> tuple[str, ...]:
        names = [term.variable for term in self.terms]
        for term, by_role in zip(self.terms, self.hyper_names, strict=True):
            names += [by_role[role] for role in term.carried_on_by]
        return tuple(name for name in dict.fromkeys(names) if name not in self.fixed)

    @cached_property
    def stretches(self) -> dict[Effect, slice]:
        """The slice of the variable `effects` that holds each term's weights."""
        effects = [term for term in self.terms if isinstance(term, Effect)]
        bounds = np.cumsum([0, *(len(term.ranks) for term in effects)]).tolist()
        return {term: slice(*bounds[k : k + 2]) for k, term in enumerate(effects)}

    def weights(self, term: Term, draws: Draws) -> Array:
        """Return a term's weights in each draw."""
        if isinstance(term, Effect):
            return self._effects(draws)[:, self.stretches[term]]
        return value_of(term.variable, draws, self.fixed)

    def hyper(self, term: Term, draws: Draws) -> Draws:
        """Return the draws of those hyperparameters that a term's future needs, by role."""
        names = self.hyper_names[self.terms.index(term)]
        return {role: value_of(names[role], draws, self.fixed) for role in term.carried_on_by}

    def graph(self, weights: Mapping[Term, Tensor], sites: Array) -> Tensor:
        """Return the log-rate at these sites as a PyTensor graph of the terms' `weights`."""
        pairs = zip(self.terms, self.entries, strict=True)
        return self.level + sum(
            term.graph(weights[term], entries.at(sites)) for term, entries in pairs
        )

    def evaluator(self, sites: Array) -> Callable[[Draws], Array]:
        """Return a function from draws to the log-rate at these sites."""
        entries = {t: part.at(sites) for t, part in zip(self.terms, self.entries, strict=True)}
        of_effects = self._of_effects([entries.pop(term) for term in self.stretches], len(sites))

        def logs(draws: Draws) -> Array:
            total = of_effects(draws)
            total += self.level
            for term, process_entries in entries.items():
                total += term.values(self.weights(term, draws), process_entries)
            return total

        return logs

    def _of_effects(self, entries: list[Entries], n_sites: int) -> Callable[[Draws], Array]:
        """Return a function for the sum of all the effects, by (draw, site), as a new array.

        They go through one product, which is quicker than one for each term.
        """
        if not entries:
            return lambda draws: np.zeros((len(next(iter(draws.values()))), n_sites))
        every, table = stacked(entries, [term.table for term in self.stretches])
        starts = np.arange(n_sites + 1) * len(every.index)
        csr_parts = every.loading.T.ravel(), every.index.T.ravel(), starts
        lookup = sparse.csr_array(csr_parts, (n_sites, len(table)))
        if n_sites * table.shape[1] > MOST_DENSE:
            return lambda draws: (lookup @ (table @ self._effects(draws).T)).T
        design = lookup @ table
        return lambda draws: self._effects(draws) @ design.T

    def factors(self, draws: Draws, sites: Array) -> dict[str, Array]:
        """Return the logs of the rate's factors, with the level in the trend and any noise last."""
        size = len(next(iter(draws.values())))
        logs = {"trend": np.full((size, len(sites)), self.level)}
        for term, entries in zip(self.terms, self.entries, strict=True):
            owners, here = np.array(term.owners(entries)), entries.at(sites)
            for name in dict.fromkeys(owners.tolist()):
                of_factor = Entries(here.index[owners == name], here.loading[owners == name])
                logs[name] = logs.get(name, 0) + term.values(self.weights(term, draws), of_factor)
        return logs

    def future(
        self, draws: Draws, sites: Sites, outlook: Outlook, rng: np.random.Generator
    ) -> Array:
        """Draw the log-rate at future `sites`, by (draw, site)."""
        logs = np.full((len(next(iter(draws.values()))), len(sites)), self.level)
        sites = self._led(sites)
        for term in self.terms:
            weights, hyper = self.weights(term, draws), self.hyper(term, draws)
            logs += term.future(weights, hyper, sites, outlook, rng)
        return logs

    def coefficients(self, draws: Draws, with_intercept: bool) -> dict[str, Array]:
        """Return the coefficients in their columns' units.

        The intercept is the log-rate where all the columns are zero.
        """
        columns: list[tuple[str, Array, float]] = []
        for term in self.terms:
            if isinstance(term, Linear):
                slopes = term.rows(self.weights(term, draws)).T
                indices = np.flatnonzero(np.array(term.factors) == term.name)
                columns += [(term.labels[k], slopes[k], term.centres[k]) for k in indices]
            elif isinstance(term, Coefficient):
                columns.insert(term.place, (term.label, self.weights(term, draws), term.centre))
        named = {label: values for label, values, _ in columns}
        if not with_intercept:
            return named
        at_centres = self.level + self._effects(draws)[:, 0]
        return {"Intercept": at_centres - sum(x * centre for _, x, centre in columns), **named}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        """Return the profile of each term that has one, such as a cycle, by name."""
        weights: dict[Term, Array] = {
            term: self.weights(term, draws) for term in self.terms if not isinstance(term, Process)
        }
        return {term.name: profile for term in weights if (profile := term.profile(weights))}

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, terms = dict[str, Array](), []
        for k, (term, entries) in enumerate(zip(self.terms, self.entries, strict=True)):
            values = {field.name: getattr(term, field.name) for field in fields(term)}
            term_arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
            arrays |= {f"term_{k}_{name}": x for name, x in (term_arrays | vars(entries)).items()}
            plain = {name: value for name, value in values.items() if name not in term_arrays}
            terms.append({"kind": term.kind, "arrays": list(term_arrays), "fields": plain})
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
            term_arrays: dict[str, Any] = {
                name: arrays[f"term_{k}_{name}"] for name in term["arrays"]
            }
            terms.append(TERMS[term["kind"]](**term["fields"], **term_arrays))
            entries.append(Entries(arrays[f"term_{k}_index"], arrays[f"term_{k}_loading"]))
        rest = {name: value for name, value in saved.items() if name != "terms"}
        return cls(terms=terms, entries=entries, **rest)
