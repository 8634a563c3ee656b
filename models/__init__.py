"""The zoo. Each model takes `Events`, needs nothing else, and is an ordinary `pm.Model`."""

from collections.abc import Callable

import pymc as pm

from pymc_intensity.models.binned_gp import binned_gp
from pymc_intensity.models.builder import UnsuitableDataError
from pymc_intensity.models.distributions import lomax, scaled_sigmoid
from pymc_intensity.models.epidemic import epidemic
from pymc_intensity.models.erlang_mixture import erlang_mixture
from pymc_intensity.models.gamma_chain import gamma_chain
from pymc_intensity.models.independent_gamma import independent_gamma
from pymc_intensity.models.markov_modulated import markov_modulated
from pymc_intensity.models.marks import add_marks
from pymc_intensity.models.sparse_gp import sparse_gp

ZOO: dict[str, Callable[..., pm.Model]] = {
    model.__name__: model
    for model in (
        independent_gamma,
        gamma_chain,
        erlang_mixture,
        sparse_gp,
        binned_gp,
        markov_modulated,
        epidemic,
    )
}
"""Every model, by name."""

__all__ = [
    "ZOO",
    "UnsuitableDataError",
    "add_marks",
    "binned_gp",
    "epidemic",
    "erlang_mixture",
    "gamma_chain",
    "independent_gamma",
    "lomax",
    "markov_modulated",
    "scaled_sigmoid",
    "sparse_gp",
]
