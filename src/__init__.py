"""A PyMC model zoo for the rate behind event data. Importing it registers the zoo's steps."""

import sys as _sys
from importlib.metadata import version as _version

from pymc_intensity import custom_steps, models
from pymc_intensity.events import Events, IntensityWarning, datasets, simulate
from pymc_intensity.events.counting import count_events
from pymc_intensity.events.reading import read_events
from pymc_intensity.models import forms
from pymc_intensity.models.builder import FitWarning
from pymc_intensity.models.conjugate import bin_evidence, conjugate_posterior, replicates_needed
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.models.inducing import inducing_points
from pymc_intensity.workflow.changes import change_times, form_probability, plot_changes
from pymc_intensity.workflow.comparison import compare, stack
from pymc_intensity.workflow.comparison_plots import plot_advantage, plot_curves
from pymc_intensity.workflow.contrast import contrast, plot_contrast
from pymc_intensity.workflow.derived import cumulative_intensity, density, marginal_intensity
from pymc_intensity.workflow.diagnostics import ConvergenceWarning, diagnostics
from pymc_intensity.workflow.evaluate import expected_count, intensity, log_intensity_at_events
from pymc_intensity.workflow.extension import extend
from pymc_intensity.workflow.files import load, save
from pymc_intensity.workflow.fit import events_of
from pymc_intensity.workflow.forecast import forecast, plot_forecast
from pymc_intensity.workflow.landmarks import exceedance, fall_time, peak
from pymc_intensity.workflow.many import sample_many
from pymc_intensity.workflow.maps import plot_map, plot_marginal
from pymc_intensity.workflow.marks import category_intensity, mark_distribution, plot_marks
from pymc_intensity.workflow.parameter_plots import plot_hyperparameters, plot_prior, plot_weights
from pymc_intensity.workflow.plots import plot_intensity
from pymc_intensity.workflow.predictive import simulate_events
from pymc_intensity.workflow.reporting import curve_table, report
from pymc_intensity.workflow.sampling import sample
from pymc_intensity.workflow.scores import LooWarning, kfold, loo, score
from pymc_intensity.workflow.verdict import check
from pymc_intensity.workflow.zoo import fit_all

_sys.modules[f"{__name__}.forms"] = forms  # so that `from pymc_intensity.forms import` works too
__version__ = _version("pymc-intensity")

__all__ = [
    "ConvergenceWarning",
    "Events",
    "FitWarning",
    "IntensityWarning",
    "LooWarning",
    "RunawayError",
    "bin_evidence",
    "category_intensity",
    "change_times",
    "check",
    "compare",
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
    "extend",
    "fall_time",
    "fit_all",
    "forecast",
    "form_probability",
    "forms",
    "inducing_points",
    "intensity",
    "kfold",
    "load",
    "log_intensity_at_events",
    "loo",
    "marginal_intensity",
    "mark_distribution",
    "models",
    "peak",
    "plot_advantage",
    "plot_changes",
    "plot_contrast",
    "plot_curves",
    "plot_forecast",
    "plot_hyperparameters",
    "plot_intensity",
    "plot_map",
    "plot_marginal",
    "plot_marks",
    "plot_prior",
    "plot_weights",
    "read_events",
    "replicates_needed",
    "report",
    "sample",
    "sample_many",
    "save",
    "score",
    "simulate",
    "simulate_events",
    "stack",
]
