"""The additive model in the plane: a log-rate that sums a Matérn field and covariates' effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_intensity.custom_steps import AdditiveStep
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.log_linear.field import bends
from pymc_intensity.custom_steps.log_linear.field_kernel import FieldKernel
from pymc_intensity.custom_steps.log_linear.kernel import AdditiveKernel, Observations
from pymc_intensity.events import checks
from pymc_intensity.events.space.rasters import COARSEN
from pymc_intensity.events.space.region import refined
from pymc_intensity.models.builder import Builder, per_axis, sum_by
from pymc_intensity.models.log_linear.effects import Effects, refuse_unused
from pymc_intensity.models.log_linear.expressions import Expression
from pymc_intensity.models.log_linear.matern import MaternField, default_grid, field_lengths
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.surface import (
    Surface,
    box_of,
    pixels_of,
    site_exposure,
    sites_between,
)
from pymc_intensity.models.log_linear.terms import Intercept

MAX_BINS, MOST_SITES, PLAIN_GRID = 512, 1_500_000, 128


def in_the_plane(
    builder: Builder,
    formula: list[list[Expression]],
    field: bool,
    options: Mapping[str, Any],
    priors: dict[str, Prior],
) -> pm.Model:
    record, seen, table = builder.record, builder.seen, builder.events._covariates
    if set(options) - {"bins"} or (options and not field):
        raise ValueError("In the plane, trend_options has only bins, the size of the field's grid.")
    sizes = per_axis("bins", options.get("bins"), list(default_grid(record)))
    bins = [checks.positive_integer(name, size, MAX_BINS) for name, size in sizes.items()] * field
    even = bins or [PLAIN_GRID] * 2  # on which x and y are taken as constant
    edges = refined(
        record.cells.edges,
        tuple(np.linspace(0, x, n + 1) for x, n in zip(record.lengths, even, strict=True)),
    )
    for others in (
        table.edges if table and formula else (),
        record.region.pixels if record.region else (),
    ):
        edges = refined(edges, others) if others else edges
    pixels = (len(edges[0]) - 1) * (len(edges[1]) - 1)
    checks.within_limit("The number of pixels", pixels, MOST_SITES, COARSEN)
    sites = sites_between(builder.events, edges)
    effects = Effects.at([Intercept("trend"), *regression_terms(formula, sites)], sites)

    level, (exposure, cells) = float(np.log(record.mean_rate)), site_exposure(seen, edges)
    tallies = box_of(edges, seen.tallies[0], record.tolerance)
    counts = np.bincount(tallies, minlength=len(exposure))
    used, none = np.flatnonzero((counts > 0) | (exposure > 0)), np.zeros(0)
    rows = Observations(
        design=effects.design(used),
        prior=effects.prior,
        counts=counts[used],
        exposure=exposure[used] * record.mean_rate,
        knots=pixels_of(edges, bins)[used] if field else none,
        gaps=none,
        tally_rows=np.searchsorted(used, tallies),
        shares=sparse.csr_array(exposure[used, None] * record.mean_rate / seen.exposure.values[0]),
    )
    fields, hyper = (
        _add_field(builder, bins, priors)
        if field
        else ([], list(map(Hyperparameter, (1.0, 1.0, 0.0))))
    )
    weights, blocks = effects.add_to(builder, priors)
    refuse_unused(priors, builder)
    logs = effects.symbolic(weights, used) + sum(u.ravel()[pt.constant(rows.knots)] for u in fields)
    expected = sum_by(rows.exposure * pt.exp(logs), cells[used], len(seen.cells))
    builder.observe_cells(
        expected, sum_by(rows.counts * (logs + level), cells[used], len(seen.cells)) - expected
    )

    typical = np.array([h.quantile(0.5) for h in hyper + blocks])
    kernel = (
        FieldKernel(rows, (bins[0], bins[1]), field_lengths(record), typical)
        if field
        else AdditiveKernel(rows, typical)
    )
    builder.use_step(AdditiveStep, kernel, [weights, *fields], hyper + blocks)
    curve = Surface(
        terms=[term.saved() for term in effects.terms],
        index=effects.index,
        loading=effects.loading,
        owners=effects.owners,
        level=level,
        constant_trend=not field,
        fixed=builder.fixed,
        edges_x=edges[0],
        edges_y=edges[1],
        tolerance=record.tolerance,
        bins=bins,
    )
    return builder.finish(curve, trend="field" if field else None, bins=bins)


def _add_field(
    builder: Builder, bins: list[int], priors: dict[str, Prior]
) -> tuple[list[Tensor], list[Hyperparameter]]:
    lengths = field_lengths(builder.record)
    defaults = {
        "trend_amplitude": pm.HalfStudentT.dist(3, 1),
        "trend_range": pm.LogNormal.dist(np.log(lengths.prod() ** 0.5 / 4), 1),
        "trend_smoothness": 0.5,
    }
    hyper = [
        builder.hyperparameter(name, priors.pop(name, prior)) for name, prior in defaults.items()
    ]
    builder.model.add_coords({"bin_x": np.arange(bins[0]), "bin_y": np.arange(bins[1])})
    law = MaternField.dist(*(h.tensor for h in hyper), *map(bends, bins, lengths))
    return [builder.model.register_rv(law, "field", dims=("bin_x", "bin_y"))], hyper
