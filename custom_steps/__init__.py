"""The samplers: for each, a compiled kernel without PyMC under a thin, registered PyMC step."""

from pymc_intensity.custom_steps.steps import (
    ConjugateGammaStep,
    ErlangStep,
    GammaChainStep,
    SparseGPStep,
    SpatialErlangStep,
)

__all__ = [
    "ConjugateGammaStep",
    "ErlangStep",
    "GammaChainStep",
    "SparseGPStep",
    "SpatialErlangStep",
]
