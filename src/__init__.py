"""A PyMC model zoo for the rate behind event data. Importing it registers the zoo's steps."""

from importlib.metadata import version as _version

from pymc_intensity import custom_steps, models
from pymc_intensity.events import Events, IntensityWarning, datasets, simulate
from pymc_intensity.models.conjugate import bin_evidence, conjugate_posterior, replicates_needed
from pymc_intensity.workflow.comparison import LooWarning, compare, loo
from pymc_intensity.workflow.diagnostics import ConvergenceWarning, diagnostics
from pymc_intensity.workflow.evaluate import expected_count, intensity
from pymc_intensity.workflow.fit import events_of
from pymc_intensity.workflow.plots import plot_intensity
from pymc_intensity.workflow.sampling import extend, sample

__version__ = _version("pymc-intensity")

__all__ = [
    "ConvergenceWarning",
    "Events",
    "IntensityWarning",
    "LooWarning",
    "bin_evidence",
    "compare",
    "conjugate_posterior",
    "custom_steps",
    "datasets",
    "diagnostics",
    "events_of",
    "expected_count",
    "extend",
    "intensity",
    "loo",
    "models",
    "plot_intensity",
    "replicates_needed",
    "sample",
    "simulate",
]
