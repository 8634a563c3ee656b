"""Turn an additive model's terms into PyMC variables, and build the kernel that samples them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, GivenPrior
from pymc_intensity.custom_steps.log_linear.design import Design
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel
from pymc_intensity.custom_steps.log_linear.laplace.fitting import PointFit
from pymc_intensity.custom_steps.log_linear.rows import Observations
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.log_rate import LogRate, stacked
from pymc_intensity.models.log_linear.mesh import SiteData
from pymc_intensity.models.log_linear.term import Effect, Entries, Process, Term
from pymc_intensity.models.log_linear.terms.linear import Coefficient

# The most columns that `slow_columns` returns. It is a judgement.
MOST_SLOW_COLUMNS = 6


def _rank(term: Term) -> tuple[bool, bool, bool, bool]:
    """Return a key that sorts the terms in the order that the kernel needs.

    That is: fixed spreads, coefficients with a user's prior, slow effects, other effects, a
    process.
    """
    slow = isinstance(term, Effect) and term.slow
    learned = bool(term.hyperpriors)
    return isinstance(term, Process), learned, learned and not slow, isinstance(term, Coefficient)


class Variables:
    """The variables that terms add to the builder's model. Call `add`, and then `finish`.

    `priors` replace the terms' defaults. `hyper` has the hyperparameters by name, and `names` has
    each term's names by role. `given` has the coefficients to which the user gave a prior or a
    value.
    """

    effects_name, effects_dimension = "effects", "effect"

    def __init__(
        self, builder: Builder, level: float, sites: Sites, priors: Mapping[str, Prior]
    ) -> None:
        self.builder, self.level, self.sites, self.priors = builder, level, sites, priors
        self.hyper, self.given = dict[str, Hyperparameter](), dict[Term, Hyperparameter]()
        self.names, self.entries = dict[Term, dict[str, str]](), dict[Term, Entries]()
        self.weights, self.state = dict[Term, Tensor](), list[Tensor]()
        self.centres: list[float] | None = None

    @property
    def terms(self) -> list[Term]:
        return sorted(self.names, key=_rank)

    def add(self, terms: Sequence[Term]) -> None:
        """Add the terms' hyperparameters, and any variable that a term has to itself."""
        builder, ranked = self.builder, sorted(terms, key=_rank)
        for term in sorted(ranked, key=lambda term: not isinstance(term, Process)):
            self.names[term], self.entries[term] = (
                _free_names(term, builder),
                term.entries(self.sites),
            )
            for role, name in self.names[term].items():
                prior = self.priors.get(name, term.hyperpriors[role])
                self.hyper[name] = builder.hyperparameter(name, prior)
            if isinstance(term, Process):
                self.weights[term] = term.add_to(builder, self._by_role(term))
            elif isinstance(term, Coefficient):
                prior = self.priors[term.key]
                self.given[term] = builder.hyperparameter(term.variable, prior, positive=False)
                self.weights[term] = pt.as_tensor(self.given[term].tensor)

    def remove(self, terms: Sequence[Term]) -> None:
        """Remove these terms, which must be effects whose hyperparameters are all fixed."""
        for term in terms:
            del self.entries[term]
            for name in self.names.pop(term).values():
                del self.hyper[name], self.builder.fixed[name]

    def _by_role(self, term: Term) -> dict[str, Hyperparameter]:
        return {role: self.hyper[name] for role, name in self.names[term].items()}

    def finish(self) -> None:
        """Add the variable `effects`, and complete `log_rate`, `weights` and `state`."""
        builder, terms = self.builder, self.terms
        _refuse_unused(self.priors, terms, self.hyper, builder)
        entries, names = [self.entries[t] for t in terms], [self.names[t] for t in terms]
        self.log_rate = LogRate(
            self.level, terms, entries, names, builder.fixed, self.sites.lead, self.centres
        )
        stretches = self.log_rate.stretches
        spreads = [self._spreads_of(term) for term in stretches]
        builder.model.add_coord(
            self.effects_dimension, np.arange(sum(len(term.ranks) for term in stretches))
        )
        with builder.model:
            effects = pm.Normal(
                self.effects_name,
                0,
                pt.concatenate([np.zeros(0), *spreads]),
                dims=self.effects_dimension,
            )
        self.state = [effects, *(self.weights[t] for t in terms if isinstance(t, Process))]
        self.state += [h.variable for h in self.given.values() if h.variable is not None]
        whole = effects if self.centres is None else effects + np.array(self.centres)
        self.weights |= {term: whole[columns] for term, columns in stretches.items()}

    def _spreads_of(self, term: Effect) -> Tensor:
        return term.spreads(self._by_role(term))

    def _block_of(self, term: Effect) -> Block:
        return term.block(self.names[term])

    def add_coefficients(self, with_intercept: bool) -> None:
        """Add the deterministic variable `coefficients`, if the model has any.

        They are affine in the sampled variables, so their values at zero and at unit vectors give
        the map.
        """
        builder = self.builder
        sources = [
            self.state[0],
            *(h.variable for h in self.given.values() if h.variable is not None),
        ]
        names, size = [v.name for v in sources], len(builder.model.coords["effect"])
        units = np.eye(size + len(names))[:, 1:]
        draws = {"effects": units[:, :size], **dict(zip(names[1:], units.T[size:], strict=True))}
        if not (coefficients := self.log_rate.coefficients(draws, with_intercept)):
            return
        table = np.array(list(coefficients.values()))
        constant, slopes = table[:, 0], table[:, 1:] - table[:, :1]
        builder.model.add_coord("term", list(coefficients))
        inputs = pt.concatenate([source.ravel() for source in sources])
        with builder.model:
            variable = pm.Deterministic("coefficients", constant + slopes @ inputs, dims="term")
        variable.tag.intensity_value = lambda at: (
            constant + slopes @ np.hstack([at[n] for n in names])
        )

    def blocks(self) -> dict[Term, Block | None]:
        """Return the block of the prior's precision for each term but the fixed coefficients.

        A block is None if the kernel cannot read that term's prior.
        """
        blocks: dict[Term, Block | None] = {}
        for term in self.terms:
            if isinstance(term, Effect):
                blocks[term] = self._block_of(term)
            elif isinstance(term, Process):
                blocks[term] = term.block(self.names[term])
            elif isinstance(term, Coefficient) and self.given[term].variable is not None:
                blocks[term] = term.block(self.given[term])
        return blocks

    def tables(self) -> dict[Term, Array]:
        """Return the tables of the terms whose weights are the kernel's effects, in its order."""
        tables: dict[Term, Array] = {}
        for term, block in self.blocks().items():
            if isinstance(term, Effect):
                tables[term] = term.table
            elif isinstance(block, GivenPrior):
                tables[term] = np.full((1, 1), block.spread)
        return tables

    def design(self, sites: Array | Sites) -> Design:
        """Return the kernel's design, at the fit's sites with these indices or at new `Sites`."""
        if not (tables := self.tables()):
            raise ValueError(
                "With every coefficient fixed, nothing is left to add to the trend: give their "
                "effect as the events' exposure, and use the trend's own model."
            )
        entries = [
            term.entries(sites) if isinstance(sites, Sites) else self.entries[term].at(sites)
            for term in tables
        ]
        joined, table = stacked(entries, list(tables.values()))
        return Design.of(joined.index, joined.loading, table)

    def _offsets(self, sites: Array) -> Array:
        """Return the log of the rate over the mean rate, if the kernel's effects are zero."""
        offsets = np.zeros(len(sites))
        for term, prior in self.given.items():
            offsets += prior.quantile(0.5) * self.entries[term].loading[0, sites]
        return offsets

    def kernel(
        self, data: SiteData, point_fit: PointFit | None = None
    ) -> tuple[AdditiveKernel, list[Hyperparameter]] | None:
        """Return the kernel and its hyperparameters, or None if it cannot read a prior."""
        blocks = [block for block in self.blocks().values() if block is not None]
        if len(blocks) < len(self.blocks()):
            return None
        offsets, knots = self._offsets(data.sites), np.zeros(0, int)
        for term in self.terms:
            if isinstance(term, Process):
                knots = self.entries[term].index[0, data.sites]
        design, unit = self.design(data.sites), self.builder.record.mean_rate
        exposure, shares = data.exposure * unit, data.shares * unit
        rows = Observations(
            design, data.counts, exposure, offsets, knots, data.tally_rows, shares, unit
        )
        overdispersion = self.builder.overdispersion
        hyper = self.hyper | ({"overdispersion": overdispersion} if overdispersion else {})
        typical = {name: h.quantile(0.5) for name, h in hyper.items()}
        return AdditiveKernel(rows, blocks, typical, point_fit), list(hyper.values())


def _free_names(term: Term, builder: Builder) -> dict[str, str]:
    """Return names for a term's hyperparameters, by role, that the model does not have yet."""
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
    """Raise a ValueError if `priors` names something that the model does not have."""
    used = [*hyper, *(term.key for term in terms if isinstance(term, Coefficient))]
    if unused := [name for name in priors if name not in used]:
        known = ", ".join(builder.priors | builder.fixed) or "none"
        labels = ", ".join(label for term in terms for label in term.coefficient_labels)
        others = f" Its coefficients are: {labels}." if labels else ""
        raise ValueError(
            f"priors has {unused[0]!r}, and this model's hyperparameters are: {known}.{others}"
        )


def slow_columns(design: Design, edges: Array, sites: Array) -> dict[int, Array]:
    """Return the design's slowly changing columns on all the steps, by their index.

    A column is slow if its means over twelfths of the window keep over a fifth of its mean square.
    The design covers these `sites` among the steps between `edges`, and the rest are interpolated.
    """
    middles, widths, candidates = midpoints(edges), np.diff(edges), []
    parts = (12 * middles / edges[-1]).astype(int)
    for k in range(design.table.shape[1]):
        column = np.sum(design.table[design.index, k] * design.loading, axis=0)
        column = np.interp(middles, middles[sites], column)
        means = np.bincount(parts, widths * column)[parts] / np.bincount(parts, widths)[parts]
        if (share := np.sum(widths * means**2) / (np.sum(widths * column**2) + 1e-300)) > 0.2:
            candidates.append((share, k, column))
    return {
        k: column for _, k, column in sorted(candidates, key=lambda f: -f[0])[:MOST_SLOW_COLUMNS]
    }
