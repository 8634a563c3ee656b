"""Evaluate, summarise and forecast the rates of a fitted panel's series.

On each step t of the common time axis, series s has the rate

    log λₛ(t) = level + xₛ(t) · (effects + departuresₛ) + shared_noise(t) + noiseₛ(t)

Used as one ordinary curve, the panel gives the exposure-weighted mean of these rates. `PanelRates`
describes the methods that the workflow calls.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.log_linear.panel.problem import Departures
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.panels.packed import PackedPanel
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, PreparedCurve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.log_linear.curve import LogLinear
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.mesh import Mesh, Steps
from pymc_intensity.models.log_linear.panel.departures import TREND
from pymc_intensity.models.log_linear.panel.series_variables import trait_of
from pymc_intensity.models.log_linear.panel.sites import PanelSites, common_steps
from pymc_intensity.models.log_linear.term import Entries, Term
from pymc_intensity.models.log_linear.terms.cycle import Cycle
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.log_linear.terms.trend import Intercept, Level
from pymc_intensity.models.special_curves import PanelRates

# The variable that holds each series's value of a hyperparameter of the noise, by its role.
SERIES_NOISE_VARIABLES = {"scale": "noise_scale", "time": "noise_time"}
# The factors of the rate that the calendar and the covariates do not predict.
UNPREDICTABLE_FACTORS = ("trend", "shared_shocks")
# A forecast's log-rate is capped here, so that its exponential does not overflow.
MOST_LOG_RATE = 500


def packed_borders(borders: list[shapely.Geometry] | None) -> Array:
    """Return the regions' polygons as an array of bytes (WKB), which a result can store."""
    return np.frombuffer(shapely.GeometryCollection(borders).wkb if borders else b"", np.uint8)


@dataclass(frozen=True, eq=False)
class PanelCurve(PreparedCurve, PanelRates):
    """The curve of a panel's additive model.

    `log_rate` holds the shared terms. Its sites are the `mesh`'s steps, repeated for each series if
    the series have different covariates.
    """

    kind = "log_linear_panel"
    adds = ("mean_rate", "level", "coefficients", "shared_coefficients")
    latent = ("effects", "departures", "regions", "shared_noise", "noise")
    packed: PackedPanel
    log_rate: LogRate
    mesh: Steps
    departures: Departures
    border_bytes: Array
    constant_trend: bool
    dispersed: bool

    @property
    def names(self) -> list[Any]:
        return self.packed.names

    @property
    def panel(self) -> Panel:
        return self.packed.panel

    @property
    def borders(self) -> list[shapely.Geometry] | None:
        wkb = self.border_bytes.astype(np.uint8).tobytes()
        return list(shapely.from_wkb(wkb).geoms) if wkb else None

    @property
    def jumps(self) -> Array:
        return self.mesh.edges[0]

    @cached_property
    def shared_noise(self) -> Noise | None:
        return next((term for term in self.log_rate.terms if isinstance(term, Noise)), None)

    @cached_property
    def walk(self) -> Level | None:
        """The shared trend's random walk, if it has one."""
        return next((term for term in self.log_rate.terms if type(term) is Level), None)

    @property
    def variables(self) -> tuple[str, ...]:
        names = [*self.log_rate.variables, "departures", *self.traits]
        if self.shared_noise:
            names.append("noise")
        if self.walk and TREND not in self.log_rate.fixed:
            names.append(TREND)
        return tuple(names)

    @property
    def traits(self) -> list[str]:
        """The names of the variables that hold one hyperparameter for each series."""
        names = list(SERIES_NOISE_VARIABLES.values()) if self.shared_noise else []
        return [*names, "overdispersion"] if self.dispersed else names

    def whole_amplitude(self, draws: Draws) -> Array:
        """Return the amplitude of the shared random walk plus a series's own, by draw."""
        assert self.walk is not None
        shared, series_amplitude = (
            self.log_rate.hyper(self.walk, draws),
            value_of(TREND, draws, self.log_rate.fixed),
        )
        return np.hypot(shared["amplitude"], series_amplitude)

    def as_prior(self, draws: Draws) -> str:
        return _summary_of(self, draws)

    def overdispersions(self, draws: Draws) -> Array | None:
        return draws["overdispersion"] if self.dispersed else None

    def _sites_of(self, s: int, steps: Array) -> Array:
        """Return the sites of `log_rate` that belong to these steps of series `s`."""
        size = len(self.mesh.rule)
        return steps + (s * size if self.log_rate.entries[0].index.shape[1] > size else 0)

    @cached_property
    def _first_design(self) -> Array:
        return self.log_rate.design(np.arange(len(self.mesh.rule)))

    def design(self, s: int) -> Array:
        """Return the design matrix of series `s`, by (effect, step)."""
        sites = self._sites_of(s, np.arange(len(self.mesh.rule)))
        return self.log_rate.design(sites) if sites[0] else self._first_design

    def _effects_of(self, draws: Draws, s: int) -> Array:
        """Return the shared effects plus the departures of series `s`, by (draw, effect)."""
        effects = draws["effects"].copy()
        effects[:, self.departures.columns] += draws["departures"][:, s]
        return effects

    def step_rates(self, draws: Draws, s: int) -> Array:
        logs = self._effects_of(draws, s) @ self.design(s) + self.log_rate.level
        if self.shared_noise:
            logs += draws["shared_noise"]
            logs += draws["noise"][:, s]
        return np.exp(logs, out=logs)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        return self.panel._between(self.jumps)

    def _mean_rates(self, draws: Draws) -> Array:
        """Return the mean rate of the series that were observed, by (draw, step).

        On a step in which none was observed, the mean is over all series.
        """
        exposure = self.cells[1]
        weights = np.where(exposure.any(axis=0), exposure, 1.0)
        weights /= weights.sum(axis=0)
        return sum(
            (self.step_rates(draws, s) * weight for s, weight in enumerate(weights)), np.zeros(1)
        )

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        return lambda draws: np.log(self._mean_rates(draws)[:, self.mesh.site_of(points)])

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        return lambda draws: self._mean_rates(draws) @ self.mesh.overlaps(edges)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        """Return the draws of the shared coefficients, by label."""
        return self.log_rate.coefficients(draws, self.constant_trend)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        exposure, all_series = self.cells[1], range(len(self.names))
        weights = np.where(exposure.any(axis=1, keepdims=True), exposure, np.diff(self.jumps))
        means = [self.step_rates(draws, s) @ weights[s] / weights[s].sum() for s in all_series]
        levels = self.log_rate.level + draws["effects"][:, :1] + draws["departures"][:, :, 0]
        derived: dict[str, tuple[tuple[str, ...], Array]] = {
            "mean_rate": (("series",), np.column_stack(means)),
            "level": (("series",), levels),
        }
        if shared := list(self.coefficients(draws).values()):
            per_series = (
                self.coefficients({"effects": self._effects_of(draws, s)}) for s in all_series
            )
            by_series = np.array([list(coefficients.values()) for coefficients in per_series])
            derived["coefficients"] = ("series", "term"), np.moveaxis(by_series, -1, 0)
            derived["shared_coefficients"] = ("term",), np.column_stack(shared)
        return derived

    def subset(self, places: list[int]) -> Self:
        log_rate, steps = self.log_rate, np.arange(len(self.mesh.rule))
        if log_rate.entries[0].index.shape[1] > len(steps):  # each series has its own design
            sites = np.concatenate([self._sites_of(s, steps) for s in places])
            log_rate = replace(log_rate, entries=[e.at(sites) for e in log_rate.entries])
        borders = self.borders
        borders = borders and [borders[s] for s in places]
        return replace(
            self,
            packed=PackedPanel.of(self.panel._subset(places)),
            log_rate=log_rate,
            border_bytes=packed_borders(borders),
        )

    def one_series(self, draws: Draws, s: int) -> tuple[Events, Curve, Draws]:
        events, shared = self.packed.events(s), self.log_rate
        record, lead = events.record, lead_of(events.axis, self.packed.axis)
        edges = np.array([0, record.length])
        edges = merge_edges(edges, self.jumps - lead, tolerance=4 * self.mesh.tolerance[0])
        edges = record.cells.edges[0] if record.is_counts else record.snap(edges)
        steps = self.mesh.site_of(midpoints(edges)[:, None] + lead)
        terms, names = list(shared.terms), list(shared.hyper_names)
        entries = [entry.at(self._sites_of(s, steps)) for entry in shared.entries]
        series_draws = {name: draws[name] for name in shared.variables}
        series_draws["effects"], fixed = self._effects_of(draws, s), dict(shared.fixed)
        # The shared noise is the last term. The series's own noise goes in before it.
        if noise := self.shared_noise:
            terms[-1:] = [replace(noise, name=name, knots=edges) for name in ("noise", noise.name)]
            entries[-1:] = [Entries.one(np.arange(len(steps)), np.ones(len(steps)))] * 2
            names.insert(-1, SERIES_NOISE_VARIABLES)
            series_draws |= {
                "noise": draws["noise"][:, s, steps],
                noise.name: series_draws[noise.name][:, steps],
            }
        if self.walk:
            name = names[terms.index(self.walk)]["amplitude"]
            series_draws[name] = self.whole_amplitude(draws)
            fixed.pop(name, None)
        series_draws |= {name: draws[name][:, s] for name in self.traits}
        log_rate = LogRate(shared.level, terms, entries, names, fixed, lead)
        mesh = replace(
            self.mesh, edges=(edges,), tolerance=record.tolerance, rule=np.ones(len(steps))
        )
        return events, LogLinear(log_rate, mesh, self.constant_trend, self.dispersed), series_draws

    def future_edges(self, outlook: Outlook) -> Array:
        return self.mesh.ahead(
            outlook, [term.future_edges(outlook) for term in self.log_rate.terms]
        )

    def future_rates(
        self,
        draws: Draws,
        outlook: Outlook,
        tables: list[Covariates | None],
        rng: np.random.Generator,
    ) -> Array:
        edges, shared = self.future_edges(outlook), self.log_rate
        sites = PanelSites.of(outlook.axis, edges, tables)
        ahead, steps = shared.at(sites), np.arange(len(sites.steps))
        first, design = replace(sites.steps, covariates=tables[0]), ahead.design(steps)
        shape = *draws["departures"].shape[:2], len(steps)
        # What the shared terms will do beyond what their effects say is the same for all series.
        common = shared.future(draws, first, outlook, rng) - draws["effects"] @ design
        logs = np.repeat(common[:, None], shape[1], axis=1)
        for s in range(shape[1]):
            design = ahead.design(steps + s * len(steps)) if len(sites.frames) > 1 else design
            logs[:, s] += self._effects_of(draws, s) @ design
        if self.walk:
            spreads = np.repeat(value_of(TREND, draws, shared.fixed), shape[1])
            logs += self.walk.future_walk(spreads, first, rng).reshape(shape)
        if noise := self.shared_noise:
            hyper = {role: draws[name].ravel() for role, name in SERIES_NOISE_VARIABLES.items()}
            last = draws["noise"][:, :, -1].reshape(-1, 1)
            logs += noise.future(last, hyper, first, outlook, rng).reshape(shape)
        return np.exp(np.minimum(logs, MOST_LOG_RATE, out=logs), out=logs)

    @property
    def cycles(self) -> list[str]:
        return list(dict.fromkeys(t.name for t in self.log_rate.terms if isinstance(t, Cycle)))

    def steps_over(self, longer: Panel) -> Array:
        return common_steps(longer.total, longer._aligned, self.mesh.width).edges[0]

    def shared_factors(self, draws: Draws) -> tuple[Array, Array]:
        effects = np.zeros((len(UNPREDICTABLE_FACTORS), draws["effects"].shape[1]))
        for term, stretch in self.log_rate.stretches.items():
            if term.name in UNPREDICTABLE_FACTORS and not isinstance(term, Intercept):
                effects[UNPREDICTABLE_FACTORS.index(term.name), stretch] = draws["effects"][
                    :, stretch
                ].mean(0)
        trend, shocks = effects @ self._first_design
        noise = draws["shared_noise"].mean(axis=0) if self.shared_noise else 0.0
        return np.exp(trend), np.exp(shocks + noise)

    def usual_rates(
        self, draws: Draws, axis: Axis, edges: Array, tables: list[Covariates | None]
    ) -> Array:
        sites, steps = PanelSites.of(axis, edges, tables), np.arange(len(edges) - 1)
        shared, is_kept = self.log_rate.at(sites), np.zeros(draws["effects"].shape[1], bool)
        for term, columns in shared.stretches.items():
            is_kept[columns] = isinstance(term, Intercept) or term.name not in UNPREDICTABLE_FACTORS
        means = {name: draws[name].mean(axis=0)[None] for name in ("effects", "departures")}
        logs, design = [], shared.design(steps)
        for s in range(len(tables)):
            design = shared.design(steps + s * len(steps)) if len(sites.frames) > 1 else design
            effects = self._effects_of(means, s) if s < len(self.names) else means["effects"]
            logs.append(effects[0] * is_kept @ design)
        return np.exp(shared.level + np.array(logs))

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (terms, log_rate), (sites, mesh) = self.log_rate.pack(), self.mesh.pack()
        arrays = {f"panel_{name}": array for name, array in self.packed.arrays.items()}
        departures = self.departures
        arrays |= {
            "columns": departures.columns,
            "shares": departures.shares,
            "border_bytes": self.border_bytes,
        }
        fields = {"log_rate": log_rate, "mesh": mesh, "panel": self.packed.settings}
        fields |= {"spreads": departures.spreads, "constant_trend": self.constant_trend}  # type: ignore[dict-item]
        return arrays | terms | sites, fields | {"dispersed": self.dispersed}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        panel_arrays = {
            n.removeprefix("panel_"): a for n, a in arrays.items() if n.startswith("panel_")
        }
        mesh = Mesh.unpack(arrays, fields["mesh"])
        assert isinstance(mesh, Steps)
        return cls(
            PackedPanel(panel_arrays, fields["panel"]),
            LogRate.unpack(arrays, fields["log_rate"]),
            mesh,
            Departures(arrays["columns"], arrays["shares"], fields["spreads"]),
            arrays["border_bytes"],
            fields["constant_trend"],
            fields["dispersed"],
        )


def _summary_of(curve: PanelCurve, draws: Draws) -> str:
    """Return as JSON what a further series needs in order to take the panel as its prior.

    The `draws` must include all the hyperparameters. `newcomer.py` reads the summary.
    """
    shared, departures = curve.log_rate, curve.departures

    def values(name: str) -> Array:
        return value_of(name, draws, shared.fixed)

    def log_normal(name: str) -> list[float]:
        """Return the mean and the standard deviation of the log of a new series's trait."""
        logs, spreads = np.log(values(trait_of(name).centre)), values(trait_of(name).spread)
        return [logs.mean(), np.sqrt(logs.var() + np.mean(spreads**2))]

    def hyperparameters(term: Term) -> Draws:
        if term is curve.walk:
            return {"amplitude": curve.whole_amplitude(draws)}
        return shared.hyper(term, draws)

    variances = draws["effects"].var(axis=0)
    variances[departures.columns] += departures.shares**2 * [
        np.mean(values(name) ** 2) for name in departures.spreads
    ]
    table, terms = curve.packed.events(0)._covariates, list(shared.stretches)
    summary: dict[str, Any] = {
        "axis": curve.packed.axis.to_dict(),
        "edges": curve.jumps.tolist(),
        "is_counts": "breaks" in curve.packed.arrays,
        "width": curve.mesh.width,
        "covariates": table
        and [np.nanmin(table.values, axis=0).tolist(), table.names, table.levels],
        "constant_trend": curve.constant_trend,
        "level": shared.level,
        "terms": [[t.kind, {f.name: getattr(t, f.name) for f in fields(t)}] for t in terms],
        "centres": draws["effects"].mean(axis=0).tolist(),
        "spreads": np.sqrt(variances).tolist(),
        "hyper": [
            {role: np.sqrt(np.mean(x**2)) for role, x in hyperparameters(t).items()} for t in terms
        ],
        "traits": {name: log_normal(name) for name in curve.traits},
    }
    if curve.shared_noise:
        hyper = (np.median(values(f"shared_noise_{role}")) for role in ("scale", "time"))
        summary["shared_noise"] = [draws["shared_noise"].mean(axis=0).tolist(), *hyper]
    return json.dumps(summary)
