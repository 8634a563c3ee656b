"""The terms as variables of a model, and as the kernel that updates them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.design import Design
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.rows import Observations
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.log_rate import LogRate, stacked
from pymc_intensity.models.log_linear.mesh import SiteData
from pymc_intensity.models.log_linear.term import Effect, Process, Term
from pymc_intensity.models.log_linear.terms.linear import Coefficient

MOST_SLOW = 6


def _rank(term: Term) -> tuple[bool, bool, bool, bool]:
    """The kernel's order: fixed spreads, given priors, the slow, the rest, a process."""
    slow = isinstance(term, Effect) and term.slow
    learned = bool(term.hyperpriors)
    return isinstance(term, Process), learned, learned and not slow, isinstance(term, Coefficient)


@dataclass(frozen=True, eq=False)
class Variables:
    """What the `log_rate`'s terms added to a model: hyperparameters by name, and their weights."""

    log_rate: LogRate
    hyper: dict[str, Hyperparameter]
    given: dict[Term, Hyperparameter]
    weights: dict[Term, Tensor]
    state: list[Tensor]

    @classmethod
    def add(
        cls,
        builder: Builder,
        level: float,
        terms: list[Term],
        sites: Sites,
        priors: Mapping[str, Prior],
    ) -> Self:
        """`priors` take the place of the terms' defaults."""
        terms, hyper, names = sorted(terms, key=_rank), {}, dict[Term, dict[str, str]]()
        given, weights, spreads = dict[Term, Hyperparameter](), dict[Term, Tensor](), []
        for term in sorted(terms, key=lambda term: not isinstance(term, Process)):
            names[term] = _free_names(term, builder)
            own = {}
            for role, name in names[term].items():
                prior = priors.get(name, term.hyperpriors[role])
                own[role] = hyper[name] = builder.hyperparameter(name, prior)
            if isinstance(term, Effect):
                spreads.append(term.spreads(own))
            elif isinstance(term, Process):
                weights[term] = term.add_to(builder, own)
            elif isinstance(term, Coefficient):
                given[term] = builder.hyperparameter(
                    term.variable, priors[term.key], positive=False
                )
                weights[term] = pt.as_tensor(given[term].tensor)
        _refuse_unused(priors, terms, hyper, builder)

        entries = [term.entries(sites) for term in terms]
        log_rate = LogRate(level, terms, entries, [names[term] for term in terms], builder.fixed)
        size = sum(len(term.ranks) for term in log_rate.stretches)
        builder.model.add_coord("effect", np.arange(size))
        with builder.model:
            effects = pm.Normal(
                "effects", 0, pt.concatenate([np.zeros(0), *spreads]), dims="effect"
            )
        state = [effects, *(weights[term] for term in terms if isinstance(term, Process))]
        state += [h.variable for h in given.values() if h.variable is not None]
        weights |= {term: effects[own] for term, own in log_rate.stretches.items()}
        return cls(log_rate, hyper, given, weights, state)

    def add_coefficients(self, builder: Builder, with_intercept: bool) -> None:
        """The variable `coefficients`. They are affine in the rest, so unit draws give the map."""
        sources = [
            self.state[0],
            *(h.variable for h in self.given.values() if h.variable is not None),
        ]
        names, size = [v.name for v in sources], len(builder.model.coords["effect"])
        units = np.eye(size + len(names))[:, 1:]
        draws = {"effects": units[:, :size], **dict(zip(names[1:], units.T[size:], strict=True))}
        if not (found := self.log_rate.coefficients(draws, with_intercept)):
            return
        table = np.array(list(found.values()))
        constant, slopes = table[:, 0], table[:, 1:] - table[:, :1]
        builder.model.add_coord("term", list(found))
        every = pt.concatenate([source.ravel() for source in sources])
        with builder.model:
            variable = pm.Deterministic("coefficients", constant + slopes @ every, dims="term")
        variable.tag.intensity_value = lambda at: (
            constant + slopes @ np.hstack([at[n] for n in names])
        )

    def kernel(
        self, data: SiteData, unit: float, overdispersion: Hyperparameter | None
    ) -> tuple[AdditiveKernel, list[Hyperparameter]] | None:
        """The kernel and its hyperparameters; None if it cannot read a coefficient's prior."""
        log_rate, blocks, entries, tables = self.log_rate, [], [], []
        offsets, knots = np.zeros(len(data.sites)), np.zeros(0, int)
        for term, every, names in zip(
            log_rate.terms, log_rate.entries, log_rate.hyper_names, strict=True
        ):
            own = every.at(data.sites)
            if isinstance(term, Effect):
                blocks.append(term.block(names))
                entries.append(own)
                tables.append(term.table)
            elif isinstance(term, Process):
                blocks.append(term.block(names))
                knots = own.index[0]
            elif isinstance(term, Coefficient):
                prior = self.given[term]
                offsets += prior.quantile(0.5) * own.loading[0]
                if prior.variable is None:
                    continue
                if (block := term.block(prior)) is None:
                    return None
                blocks.append(block)
                entries.append(own)
                tables.append(np.full((1, 1), block.spread))
        if not entries:
            raise ValueError(
                "With every coefficient fixed, nothing is left to add to the trend: give their "
                "effect as the events' exposure, and use the trend's own model."
            )
        own, table = stacked(entries, tables)
        design = Design.of(own.index, own.loading, table)
        exposure, shares = data.exposure * unit, data.shares * unit
        rows = Observations(
            design, data.counts, exposure, offsets, knots, data.tally_rows, shares, unit
        )
        hyper = self.hyper | ({"overdispersion": overdispersion} if overdispersion else {})
        typical = {name: h.quantile(0.5) for name, h in hyper.items()}
        return AdditiveKernel(rows, blocks, typical), list(hyper.values())


def _free_names(term: Term, builder: Builder) -> dict[str, str]:
    stem, roles = term.stem, list(term.hyperpriors)
    while any(f"{stem}_{role}" in builder.priors | builder.fixed for role in roles):
        stem += "_"
    return {role: f"{stem}_{role}" for role in roles}


def _refuse_unused(
    priors: Mapping[str, Prior],
    terms: list[Term],
    hyper: Mapping[str, Hyperparameter],
    builder: Builder,
) -> None:
    used = [*hyper, *(term.key for term in terms if isinstance(term, Coefficient))]
    if unused := [name for name in priors if name not in used]:
        known = ", ".join(builder.priors | builder.fixed) or "none"
        labels = ", ".join(label for term in terms for label in term.coefficient_labels)
        others = f" Its coefficients are: {labels}." if labels else ""
        raise ValueError(
            f"priors has {unused[0]!r}, and this model's hyperparameters are: {known}.{others}"
        )


def slow_columns(design: Design, edges: Array, sites: Array) -> dict[int, Array]:
    """The columns of the design that keep much of their variance over a twelfth of the window.

    The design has these `sites` among the steps between `edges`, and the columns bridge the rest.
    """
    middles, widths, found = midpoints(edges), np.diff(edges), []
    parts = (12 * middles / edges[-1]).astype(int)
    for k in range(design.table.shape[1]):
        column = np.sum(design.table[design.index, k] * design.loading, axis=0)
        column = np.interp(middles, middles[sites], column)
        means = np.bincount(parts, widths * column)[parts] / np.bincount(parts, widths)[parts]
        if (share := np.sum(widths * means**2) / (np.sum(widths * column**2) + 1e-300)) > 0.2:
            found.append((share, k, column))
    return {k: column for _, k, column in sorted(found, key=lambda f: -f[0])[:MOST_SLOW]}
