"""The samplers: for each, a compiled kernel without PyMC under a thin, registered PyMC step."""

from pymc_intensity.custom_steps.steps import (
    ConjugateGammaStep,
    EpidemicStep,
    ErlangStep,
    GammaChainStep,
    MarkovModulatedStep,
    SparseGPStep,
    SpatialErlangStep,
)

__all__ = [
    "ConjugateGammaStep",
    "EpidemicStep",
    "ErlangStep",
    "GammaChainStep",
    "MarkovModulatedStep",
    "SparseGPStep",
    "SpatialErlangStep",
]
