"""Build the additive model of a panel, a hierarchical log-linear model of many series.

For series s on step t,

    log λₛ(t) = level + xₛ(t) · (effects + departuresₛ) + shared_noise(t) + noiseₛ(t)
    countₛ(t) ~ Poisson(λₛ(t) · exposureₛ(t)), or negative binomial with that mean

The effects are those of a single series's additive model. The departures are Gaussian random
effects, and both kinds of noise are Ornstein–Uhlenbeck processes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array, Length
from pymc_intensity.custom_steps import PanelStep
from pymc_intensity.custom_steps.distributions.negative_binomial import successes_and_chance
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor, rows_and_medians
from pymc_intensity.custom_steps.log_linear.panel.kernel import PanelKernel
from pymc_intensity.custom_steps.log_linear.panel.problem import PanelRows, Pooling
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.panels.neighbours import Neighbours
from pymc_intensity.events.panels.packed import PackedPanel
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.expressions import evaluate
from pymc_intensity.models.log_linear.formula import Terms
from pymc_intensity.models.log_linear.mesh import Steps
from pymc_intensity.models.log_linear.panel.curve import PanelCurve, packed_borders
from pymc_intensity.models.log_linear.panel.departures import departures_from
from pymc_intensity.models.log_linear.panel.further_terms import shared_further_terms
from pymc_intensity.models.log_linear.panel.series_variables import SeriesVariables
from pymc_intensity.models.log_linear.panel.sites import PanelSites, common_steps
from pymc_intensity.models.log_linear.structure import BUILT_IN_TRENDS, Structure
from pymc_intensity.models.log_linear.term import FORMULA_TERMS, Effect
from pymc_intensity.models.log_linear.terms.linear import Coefficient
from pymc_intensity.models.log_linear.terms.noise import FEWEST_FOR_A_VARIANCE, Noise
from pymc_intensity.models.log_linear.variables import Variables


def panel_model(
    panel: Panel, structure: Structure, mesh: Steps, priors: Mapping[str, Prior], neighbours: Any
) -> pm.Model:
    """Return the PyMC model of a panel, for a `structure` and `mesh` from `panel_structure`."""
    adjacent = None if neighbours is None else Neighbours.of(neighbours, list(panel))
    counts, exposure = panel._between(mesh.edges[0])
    observed = (exposure > 0) | (counts > 0)
    tables = [
        series._covariates if structure.uses_covariates else None for series in panel._aligned
    ]
    sites = PanelSites.of(panel.axis, mesh.edges[0], tables, observed)
    terms = replace(structure, formula=_static_first(structure.formula, sites)).terms(sites, priors)
    if custom := [term.key for term in terms if isinstance(term, Coefficient)]:
        raise ValueError(
            f"priors has {custom[0]!r}, but in a panel a coefficient takes no prior of its own: "
            "each series's lies around the shared one."
        )

    builder = Builder("additive", panel.total, cells=int(observed.sum()))
    builder.model.add_coord("series", list(panel))
    level = float(np.log(builder.record.mean_rate))
    shared = Variables(builder, level, sites, priors)
    shared.add([*terms, *shared_further_terms(panel, structure, len(sites.frames) == 1)])
    effects = [term for term in shared.terms if isinstance(term, Effect)]
    per_series = SeriesVariables(
        shared, departures_from(effects, sites, float(np.median(counts.sum(axis=1))))
    )
    per_series.add_departures(adjacent)
    if structure.noise:
        per_series.add_noise(structure.noise)
    if structure.overdispersed:
        per_series.add_overdispersion()
    shared.finish()

    borders = packed_borders(adjacent.borders if adjacent else None)
    curve = PanelCurve(
        PackedPanel.of(panel),
        shared.log_rate,
        mesh,
        per_series.departures,
        borders,
        constant_trend=structure.trend is None,
        dispersed=structure.overdispersed,
    )
    designs = np.array([curve.design(d) for d in range(len(sites.frames))])
    departure_designs = designs[:, per_series.departures.columns]
    rows = PanelRows(counts.astype(float), exposure * np.exp(level), designs, departure_designs)
    _observe(shared, per_series, rows, observed)
    _use_step(shared, per_series, rows)
    return builder.finish(curve, **structure.settings, series=len(panel))


def panel_structure(
    panel: Panel,
    covariates: str | Sequence[str] | None,
    cycles: Length | Sequence[Length] | None,
    trend: str | None,
    noise: bool | None,
    overdispersed: bool | None,
) -> tuple[Structure, Steps]:
    """Check a panel's options, and return its structure and its common steps.

    The structure is that of the series' total, with a value of the shared noise for each step.
    """
    if trend not in BUILT_IN_TRENDS:
        raise ValueError(f"In a panel, trend is 'field' or None, not {trend!r}.")
    total, first = panel.total, panel._aligned[0]
    if overdispersed not in (None, True, False):
        raise ValueError(f"overdispersed must be True, False or None, not {overdispersed!r}.")
    if overdispersed and not total.record.is_counts:
        raise ValueError("Overdispersion needs counts per interval, and this panel has times.")
    total_with_covariates = Events._assemble(total.axis, total.record, None, first._covariates)
    structure = Structure.chosen(
        total_with_covariates, covariates, cycles, trend, {}, noise, overdispersed
    )
    mesh = common_steps(total, panel._aligned, structure.step_width)
    steps = len(mesh.rule)
    if steps == 1 and noise:
        raise ValueError("With one count in each series, the levels are all the noise there is.")
    can_show_noise = noise is not False and steps >= FEWEST_FOR_A_VARIANCE
    if overdispersed is None:
        overdispersed = can_show_noise and total.record.is_counts
    term = Noise("shared_noise", mesh.edges[0], total.record.is_counts)
    return replace(
        structure,
        trend=trend if steps > 1 else None,
        noise=term if noise or can_show_noise else None,
        overdispersed=overdispersed,
    ), mesh


def _static_first(formula: Terms, sites: PanelSites) -> Terms:
    """Return the formula with the terms that are constant in time first.

    Each column is made orthogonal to those before it, and a constant one must stay constant.
    """

    def varies(term: list[Any]) -> bool:
        if term[0][0] in FORMULA_TERMS:
            return True
        values = (evaluate(part, sites) for part in term)
        return any(sites.varies_in_time(pd.factorize(column)[0]) for column in values)

    return sorted(formula, key=varies)


def _observe(
    shared: Variables, per_series: SeriesVariables, rows: PanelRows, observed: Array
) -> None:
    """Add the likelihood of the counts in the observed cells.

    Exact times are counted in the steps. That loses nothing, since the rate is constant on them.
    """
    effects, *shared_noise = shared.state
    logs: Tensor = pt.sum(effects[None, :, None] * pt.constant(rows.designs), axis=1)
    logs += pt.sum(
        per_series.state["departures"][:, :, None] * pt.constant(rows.departure_designs), axis=1
    )
    if shared_noise:
        logs += shared_noise[0] + per_series.state["noise"]
    cells = np.flatnonzero(observed)
    means = (rows.exposure * pt.exp(logs)).ravel()[pt.constant(cells)]
    if "overdispersion" in per_series.state:
        overdispersion = per_series.state["overdispersion"][pt.constant(np.nonzero(observed)[0])]
        n, p = successes_and_chance(means, overdispersion)
        law = pm.NegativeBinomial.dist(n=n, p=p, shape=len(cells))
    else:
        law = pm.Poisson.dist(means, shape=len(cells))
    counts = rows.counts[observed].astype(np.int64)
    shared.builder.model.register_rv(law, "events", observed=counts, dims=("cell",))


def _use_step(shared: Variables, per_series: SeriesVariables, rows: PanelRows) -> None:
    """Attach the panel's own sampler to the model."""
    blocks = [block for block in shared.blocks().values() if block is not None]
    pooling = Pooling.of(
        rows,
        blocks,
        per_series.departures,
        per_series.regions,
        per_series.traits,
        list(shared.hyper),
    )
    hyper = list(shared.hyper.values())
    kernel = PanelKernel(rows, pooling, rows_and_medians(hyper)[1])
    variables = {variable.name: variable for variable in shared.state} | per_series.state
    names = [*kernel.parts, *per_series.trait_names]
    shared.builder.use_step(PanelStep, kernel, [variables[name] for name in names], hyper)
