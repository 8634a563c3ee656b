"""An additive model before its graph is made, when the data may still call for further terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior, rows_and_medians
from pymc_intensity.custom_steps.log_linear.laplace.fitting import PlugIn
from pymc_intensity.custom_steps.threads import available_cores, one_blas_thread
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.linearised import Linearised
from pymc_intensity.models.log_linear.scan import Departure, Scan
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.term import Term
from pymc_intensity.models.log_linear.terms.cycle import Cycle, CycleChange
from pymc_intensity.models.log_linear.terms.shocks import TAIL, Jumps, Shocks
from pymc_intensity.models.log_linear.terms.trend import Aftermath
from pymc_intensity.models.log_linear.variables import Variables

ROUNDS, MOST_SHOCKS = 3, 40
# Log-odds for each unit: below the first a term hardly matters beside the noise, and below the
# second a round's shocks cannot have hidden others.
NEGLIGIBLE, INFLATING = 0.002, 0.02
MANY_KNOTS = 3000  # beyond which the data leave little doubt of any effect but the trend's
PASSING = 50.0  # the prior odds that what has lasted for one day or interval will pass
CHANGES = np.geomspace(0.01, 0.5, 12)  # the amplitudes that a cycle's change is tried with
CLEAR = 2.5  # a log Bayes factor
AFTERMATH_STEPS, UNITS_A_STEP = 16, 6


@dataclass(eq=False)
class Draft:
    """Its `variables` have all their terms, and are not yet finished."""

    builder: Builder
    structure: Structure
    level: float
    priors: Mapping[str, Prior]
    departures: list[Departure] = field(default_factory=list)

    def __post_init__(self) -> None:
        structure, self.mesh = self.structure, self.structure.mesh
        self.sites, self.data = self.mesh.sites(structure.events), self.mesh.data(self.builder.seen)
        self.variables = Variables(self.builder, self.level, self.sites, self.priors)
        terms = structure.terms(self.sites, self.priors)
        self.variables.add(terms)
        self.plug_in: PlugIn | None = None
        changes = structure.doubtful_changes(terms)
        if structure.shocks or changes:
            with one_blas_thread():
                self._extend(changes)

    @property
    def knots(self) -> Array:
        """The noise's, between which the `departures` lie."""
        assert self.structure.noise is not None
        return self.structure.noise.knots

    def _extend(self, changes: list[CycleChange]) -> None:
        """Shocks inflate the noise and so hide smaller ones, which a later round finds."""
        knots, shock_terms = self.knots, list[Term]()
        for _ in range(ROUNDS):
            if not self.fit():
                return
            model = self.linearised(
                knots, self._of_the_trend() if len(knots) > MANY_KNOTS else None
            )
            shown = [term for term in changes if self._shows(term, model, knots)]
            changes, found = [term for term in changes if term not in shown], []
            if self.structure.shocks:
                departures = Scan(model).departures(NEGLIGIBLE * len(model))
                found = list(islice(departures, MOST_SHOCKS - len(self.departures)))
            if not (shown or found):
                return
            self.departures += found
            self.variables.remove(shock_terms)
            shock_terms = self._shock_terms(knots)
            self.variables.add([*shown, *shock_terms, *self._aftermath(knots)])
            if sum(own.log_odds for own in found) < INFLATING * len(model):
                break
        self.fit()

    def fit(self) -> bool:
        """Find the `plug_in` for the present terms, from the last. Returns whether there is one."""
        earlier, self.plug_in = self.plug_in, None
        if found := self.variables.kernel(self.data):
            kernel, hyper = found
            kernel.plug_in = earlier
            self.plug_in = kernel.fit_plug_in(*rows_and_medians(hyper), available_cores())
        return self.plug_in is not None

    def _averaging(self, edges: Array) -> tuple[sparse.csr_array, Array]:
        """By (interval, site), the site's share in the interval's fitted mean; and those means."""
        assert self.plug_in is not None
        means, owners = self.plug_in.means, locate(edges, self.sites.points[self.data.sites, 0])
        sums = sparse.csr_array(summing_matrix(means, owners, len(edges) - 1).T)
        totals = sums.sum(axis=1)
        return sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ sums, totals

    def _of_the_trend(self) -> Array:
        tables = self.variables.tables().items()
        return np.concatenate([[term.name == "trend"] * table.shape[1] for term, table in tables])

    def linearised(self, edges: Array, free: Array | None = None) -> Linearised:
        """After `fit`, with the intervals between `edges` as its units. They cut no site.

        Any effects but those that `free` marks are taken as known.
        """
        assert self.plug_in is not None
        fitted, (shares, means) = self.plug_in, self._averaging(edges)
        design = self.variables.design(self.data.sites)
        owners = locate(edges, self.sites.points[self.data.sites, 0])
        scale, time = self.noise_law()
        free = np.ones(len(fitted.effects), bool) if free is None else free
        lookup = shares @ design.lookup()
        return Linearised(
            counts=np.bincount(owners, self.data.counts, len(means)),
            means=means,
            logs=shares @ fitted.logs - lookup @ (design.table @ (fitted.effects * ~free)),
            columns=lookup @ design.table[:, free],
            precisions=fitted.precisions[free],
            scale=scale,
            carried=np.exp(-np.diff(midpoints(edges)) / time).clip(max=1 - 1e-9),
            overdispersion=fitted.hyper.get("overdispersion", 0.0),
        )

    def noise_law(self) -> tuple[float, float]:
        """After `fit`, the noise's scale and time."""
        assert self.plug_in is not None
        assert self.structure.noise is not None
        scale, time = (
            self.variables.names[self.structure.noise][role] for role in ("scale", "time")
        )
        return self.plug_in.hyper[scale], self.plug_in.hyper[time]

    def _shows(self, change: Cycle, model: Linearised, edges: Array) -> bool:
        entries = change.entries(self.sites).at(self.data.sites)
        spreads = 1 / change.ranks / np.sqrt(np.sum(change.ranks**-2))
        columns = self._averaging(edges)[0] @ change.values(np.diag(spreads), entries).T
        return model.log_bayes_factor(columns, CHANGES) > CLEAR + NEGLIGIBLE * len(model)

    def _aftermath(self, knots: Array) -> list[Term]:
        """Once, from the earliest of the first jumps that are found."""
        jumps = [own.start for own in self.departures if own.stop == len(knots) - 1]
        has_one = any(isinstance(term, Aftermath) for term in self.variables.terms)
        if not jumps or has_one or not self.structure.trend:
            return []
        steps = min((len(knots) - 1 - min(jumps)) // UNITS_A_STEP, AFTERMATH_STEPS)
        return (
            [Aftermath("trend", float(knots[-1]), steps, float(knots[min(jumps)]))] if steps else []
        )

    def _shock_terms(self, knots: Array) -> list[Term]:
        length, terms = float(knots[-1]), list[Term]()
        spans = sorted({(float(knots[d.start]), float(knots[d.stop])) for d in self.departures})
        passing = [(start, end) for start, end in spans if end < length or not self.structure.trend]
        if times := [start for start, end in spans if (start, end) not in passing]:
            age, axis = length - times[-1], self.structure.events.axis
            unit = max(np.median(np.diff(knots)), axis.span("day", "day") if axis.dated else 0)
            passed = (
                sum(end - start >= age for start, end in passing) + PASSING * (unit / age) ** TAIL
            )
            terms.append(Jumps("trend", length, times, float(len(times) / (len(times) + passed))))
        if passing:
            starts, ends = map(list, zip(*passing, strict=True))
            terms.append(Shocks("shocks", length, starts, ends))
        return terms
