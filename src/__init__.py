"""A PyMC model zoo for the rate behind event data. Importing it registers the zoo's steps."""

import sys as _sys
from importlib.metadata import version as _version

from pymc_intensity import custom_steps, models
from pymc_intensity.events import Events, IntensityWarning, Panel, datasets, simulate
from pymc_intensity.events.readers.counting import count_events
from pymc_intensity.events.readers.reading import read_events
from pymc_intensity.models.binned.conjugate import (
    bin_evidence,
    conjugate_posterior,
    replicates_needed,
)
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.models.gaussian_process.inducing import inducing_points
from pymc_intensity.models.markov import forms
from pymc_intensity.models.own_rate.latent import latent
from pymc_intensity.models.own_rate.model import observe
from pymc_intensity.workflow.checks.diagnostics import ConvergenceWarning, diagnostics
from pymc_intensity.workflow.explaining.explain import explain
from pymc_intensity.workflow.files.reporting import report
from pymc_intensity.workflow.files.saving import load, save
from pymc_intensity.workflow.fit import events_of
from pymc_intensity.workflow.fitting.extension import extend
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.fitting.selection import select
from pymc_intensity.workflow.many.series import sample_many
from pymc_intensity.workflow.plots.backtest import plot_backtest
from pymc_intensity.workflow.plots.changes import plot_changes
from pymc_intensity.workflow.plots.comparison import plot_advantage, plot_curves
from pymc_intensity.workflow.plots.components import plot_components
from pymc_intensity.workflow.plots.contrast import plot_contrast
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.forecast import plot_forecast
from pymc_intensity.workflow.plots.maps import plot_map, plot_marginal
from pymc_intensity.workflow.plots.marks import plot_marks
from pymc_intensity.workflow.plots.panels import plot_ranking
from pymc_intensity.workflow.plots.parameters import plot_hyperparameters, plot_prior, plot_weights
from pymc_intensity.workflow.plots.subjects import plot_mean_count, plot_timelines
from pymc_intensity.workflow.plots.surprises import plot_impact, plot_monitor, plot_unusual
from pymc_intensity.workflow.scoring.backtest import backtest
from pymc_intensity.workflow.scoring.comparison import compare, stack
from pymc_intensity.workflow.scoring.forward import forward_score
from pymc_intensity.workflow.scoring.scores import LooWarning, kfold, loo, score
from pymc_intensity.workflow.scoring.types import compare_types
from pymc_intensity.workflow.scoring.zoo import fit_all
from pymc_intensity.workflow.summaries.changes import change_times, form_probability
from pymc_intensity.workflow.summaries.components import coefficient_table, coefficients, components
from pymc_intensity.workflow.summaries.contrast import contrast
from pymc_intensity.workflow.summaries.derived import (
    cumulative_intensity,
    density,
    marginal_intensity,
)
from pymc_intensity.workflow.summaries.evaluate import (
    expected_count,
    intensity,
    log_intensity_at_events,
)
from pymc_intensity.workflow.summaries.forecast import forecast
from pymc_intensity.workflow.summaries.landmarks import exceedance, fall_time, peak
from pymc_intensity.workflow.summaries.marks import category_intensity, mark_distribution
from pymc_intensity.workflow.summaries.predictive import simulate_events
from pymc_intensity.workflow.summaries.raster import intensity_raster
from pymc_intensity.workflow.summaries.subjects import subject_table
from pymc_intensity.workflow.summaries.table import curve_table
from pymc_intensity.workflow.summaries.triggering import (
    branching_ratio,
    magnitude_chance,
    triggered,
)
from pymc_intensity.workflow.summaries.types import type_shares
from pymc_intensity.workflow.surprises.impact import impact
from pymc_intensity.workflow.surprises.monitoring import monitor
from pymc_intensity.workflow.surprises.unusual import unusual
from pymc_intensity.workflow.verdict import check

# So that `from pymc_intensity.forms import` works too.
_sys.modules[f"{__name__}.forms"] = _sys.modules[f"{__name__}.models.forms"] = forms
__version__ = _version("pymc-intensity")

__all__ = [
    "ConvergenceWarning",
    "Events",
    "FitWarning",
    "IntensityWarning",
    "LooWarning",
    "Panel",
    "RunawayError",
    "backtest",
    "bin_evidence",
    "branching_ratio",
    "category_intensity",
    "change_times",
    "check",
    "coefficient_table",
    "coefficients",
    "compare",
    "compare_types",
    "components",
    "conjugate_posterior",
    "contrast",
    "count_events",
    "cumulative_intensity",
    "curve_table",
    "custom_steps",
    "datasets",
    "density",
    "diagnostics",
    "events_of",
    "exceedance",
    "expected_count",
    "explain",
    "extend",
    "fall_time",
    "fit_all",
    "forecast",
    "form_probability",
    "forms",
    "forward_score",
    "impact",
    "inducing_points",
    "intensity",
    "intensity_raster",
    "kfold",
    "latent",
    "load",
    "log_intensity_at_events",
    "loo",
    "magnitude_chance",
    "marginal_intensity",
    "mark_distribution",
    "models",
    "monitor",
    "observe",
    "peak",
    "plot_advantage",
    "plot_backtest",
    "plot_changes",
    "plot_components",
    "plot_contrast",
    "plot_curves",
    "plot_forecast",
    "plot_hyperparameters",
    "plot_impact",
    "plot_intensity",
    "plot_map",
    "plot_marginal",
    "plot_marks",
    "plot_mean_count",
    "plot_monitor",
    "plot_prior",
    "plot_ranking",
    "plot_timelines",
    "plot_unusual",
    "plot_weights",
    "read_events",
    "replicates_needed",
    "report",
    "sample",
    "sample_many",
    "save",
    "score",
    "select",
    "simulate",
    "simulate_events",
    "stack",
    "subject_table",
    "triggered",
    "type_shares",
    "unusual",
]
