"""This package holds the data: events with their window, exposure and cells, the bundled data sets,
and simulation.

Nothing here uses PyMC.
"""

from pymc_intensity.events import datasets
from pymc_intensity.events.checks import IntensityWarning
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.panel import Panel
from pymc_intensity.events.simulation import simulate

__all__ = ["Events", "IntensityWarning", "Panel", "datasets", "simulate"]
