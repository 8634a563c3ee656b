"""The samplers: for each, a compiled kernel without PyMC under a thin, registered PyMC step."""

from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity.custom_steps.steps import (
    AdditiveStep,
    BinnedGPStep,
    ConjugateGammaStep,
    EpidemicStep,
    ErlangStep,
    GammaChainStep,
    MarkovModulatedStep,
    PanelStep,
    PlacesStep,
    RecurrentStep,
    SelfExcitingStep,
    SparseGPStep,
    SpatialErlangStep,
)

__all__ = [
    "AdditiveStep",
    "BinnedGPStep",
    "Bundle",
    "ConjugateGammaStep",
    "EpidemicStep",
    "ErlangStep",
    "GammaChainStep",
    "Kernel",
    "KernelStep",
    "MarkovModulatedStep",
    "PanelStep",
    "PlacesStep",
    "RecurrentStep",
    "SelfExcitingStep",
    "SparseGPStep",
    "SpatialErlangStep",
]
