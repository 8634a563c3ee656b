"""The curve of the additive model, in time and in the plane."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, PreparedCurve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.mesh import Mesh, Steps
from pymc_intensity.models.log_linear.scan import SPREAD
from pymc_intensity.models.log_linear.term import Process
from pymc_intensity.models.log_linear.terms.noise import Noise, integrated_terms
from pymc_intensity.models.log_linear.terms.shocks import Shocks
from pymc_intensity.models.projection import ProjectedSteps

# Draws are handled in chunks of about so many numbers, which stay in the processor's cache.
AT_ONCE = 400_000
# The most steps times draws in a forecast, which then takes 2 GB.
MOST_AHEAD = 2**28


def in_chunks(draws: Draws, width: int) -> Iterator[Draws]:
    """Yield the draws in chunks, for work that takes `width` numbers for each draw."""
    size = max(1, AT_ONCE // max(width, 1))
    for start in range(0, len(next(iter(draws.values()))), size):
        yield {name: values[start : start + size] for name, values in draws.items()}


def coefficient_array(by_term: dict[str, Array]) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Return the coefficients as the variable that a curve's `derived` adds, if there are any."""
    columns = list(by_term.values())
    return {"coefficients": (("term",), np.column_stack(columns))} if columns else {}


@dataclass(frozen=True, eq=False)
class LogLinear(PreparedCurve):
    """The curve of `additive`: a `log_rate` that is constant on each site of the `mesh`.

    With `summarise`, the cells' likelihoods visit only a summary of the sites. `constant_trend`
    says that the intercept counts among the coefficients, and `dispersed` that counts are
    overdispersed.
    """

    kind = "log_linear"
    adds = ("coefficients",)
    log_rate: LogRate
    mesh: Mesh
    constant_trend: bool
    dispersed: bool

    @property
    def variables(self) -> tuple[str, ...]:
        names = ("effects", *self.log_rate.variables)
        if self.dispersed and "overdispersion" not in self.log_rate.fixed:
            names += ("overdispersion",)
        return tuple(dict.fromkeys(names))

    def is_latent(self, name: str) -> bool:
        processes = (term.variable for term in self.log_rate.terms if isinstance(term, Process))
        return name in ("effects", *processes)

    @property
    def jumps(self) -> Array | None:
        return self.mesh.edges[0] if len(self.mesh.edges) == 1 else None

    @property
    def tiles(self) -> tuple[Array, ...] | None:
        return self.mesh.edges if len(self.mesh.edges) > 1 else None

    @property
    def overdispersed(self) -> bool:
        return self.dispersed

    def overdispersion(self, draws: Draws) -> Array | None:
        return value_of("overdispersion", draws, self.log_rate.fixed) if self.dispersed else None

    def given(self, events: Events) -> Self:
        if events._covariates is None:
            return self
        mesh = self.mesh.following(events)
        log_rate = self.log_rate.at(mesh.sites(events))
        return replace(self, log_rate=log_rate, mesh=mesh, summarise=False)

    def _summing(self, weights: sparse.csr_array) -> Callable[[Draws], Array]:
        """Return a function for weighted sums of the rate, with `weights` by (site, sum).

        It evaluates only the sites that have a weight.
        """
        sites = np.flatnonzero(abs(weights).sum(axis=1))
        logs, weights = self.log_rate.evaluator(sites), weights[sites]
        return lambda draws: np.vstack(
            [np.exp(logs(d)) @ weights for d in in_chunks(draws, len(sites))]
        )

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        return self.log_rate.evaluator(self.mesh.site_of(points))

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        return self._summing(self.mesh.overlaps(edges))

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        return self._summing(self.mesh.table(record, self.summarise).exposure.tocsr())

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        if self.mesh.cuts_intervals(record) or (self.dispersed and record.is_counts):
            return super().cell_terms(record)
        table = self.mesh.table(record, self.summarise)
        sites, means = np.unique(table.counts.row), self._summing(table.exposure.tocsr())
        logs, counts = self.log_rate.evaluator(sites), table.counts.tocsr()[sites]
        width = len(sites) + len(record.cells)
        return lambda draws: logs(draws) @ counts - means(draws) + table.constant, width

    def _noise_of_each_count(self, record: Record) -> Noise | None:
        """Return the noise term, if it has one value for each observed count."""
        noise = next((term for term in self.log_rate.terms if isinstance(term, Noise)), None)
        if noise and record.is_counts and len(noise.knots) == len(self.mesh.edges[0]):
            return noise
        return None

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        if (noise := self._noise_of_each_count(record)) is None:
            return None
        sites, hyper = np.flatnonzero(record.cells.observed), self.log_rate.hyper(noise, draws)
        centres, precisions = noise.given_neighbours(draws[noise.variable], hyper, sites)
        return centres - draws[noise.variable][:, sites], 1 / precisions

    @property
    def _series_shocks(self) -> list[Shocks]:
        """The shocks of this series alone, without those that a panel shares."""
        return [t for t in self.log_rate.terms if isinstance(t, Shocks) and t.name == "shocks"]

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """Return the cells' terms with each interval's noise integrated out, given its neighbours'.

        A shock in one interval alone is integrated out too, and pays for being rare.
        """
        if (noise := self._noise_of_each_count(record)) is None:
            return None
        sites, parts = np.flatnonzero(record.cells.observed)[cells], []
        logs, counts = self.log_rate.evaluator(sites), record.cells.counts[cells]
        for d in in_chunks(draws, 8 * len(sites)):
            means, values = np.exp(logs(d)) * record.cells.exposure[cells], d[noise.variable]
            centres, precisions = noise.given_neighbours(
                values, self.log_rate.hyper(noise, d), sites
            )
            values, chances = values[:, sites], np.ones(len(sites))
            for shocks in self._series_shocks:
                lone = shocks.lone(noise.knots)
                with_shock = np.flatnonzero(lone[sites] >= 0)
                sizes = shocks.sizes(self.log_rate.weights(shocks, d))
                values[:, with_shock] += sizes[:, lone[sites[with_shock]]]
                precisions[:, with_shock] = 1 / (1 / precisions[:, with_shock] + SPREAD**2)
                chances[with_shock] = np.mean(lone >= 0)
            terms = integrated_terms(
                counts, means, values, centres, precisions, self.overdispersion(d)
            )
            parts.append(terms + np.log(chances))
        return np.vstack(parts)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return self.log_rate.coefficients(draws, self.constant_trend)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        return self.log_rate.factors(draws, self.mesh.site_of(points))

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return self.log_rate.profiles(draws)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return coefficient_array(self.coefficients(draws))

    @property
    def has_future(self) -> bool:
        return isinstance(self.mesh, Steps)

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        if not isinstance(mesh := self.mesh, Steps):
            raise NotImplementedError(self.no_forecast)
        others = [term.future_edges(outlook) for term in self.log_rate.terms]
        widths = [np.median(np.diff(cuts)) for cuts in (outlook.edges, *others) if len(cuts) > 1]
        steps = (outlook.end - outlook.start) / min(mesh.width or np.inf, *widths)
        checks.within_limit(
            "The number of the forecast's steps, times that of the draws,",
            len(draws["effects"]) * steps,
            MOST_AHEAD,
            "Look less far ahead, or thin the draws.",
        )
        edges = mesh.ahead(outlook, others)
        sites = Sites.between(outlook.axis, edges, outlook.covariates)
        rates = np.exp(np.minimum(self.log_rate.future(draws, sites, outlook, rng), 500))
        return ProjectedSteps.of(edges, mesh.tolerance[0], rates, self.overdispersion(draws))

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (terms, log_rate), (sites, mesh) = self.log_rate.pack(), self.mesh.pack()
        return terms | sites, super().pack()[1] | {"log_rate": log_rate, "mesh": mesh}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        log_rate = LogRate.unpack(arrays, fields["log_rate"])
        mesh = Mesh.unpack(arrays, fields["mesh"])
        return super().unpack({}, fields | {"log_rate": log_rate, "mesh": mesh})
