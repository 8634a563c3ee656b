"""The zoo. Each model takes `Events`, needs nothing else, and is an ordinary `pm.Model`."""

from pymc_intensity.models.binned.binned_gp import binned_gp
from pymc_intensity.models.binned.gamma_chain import gamma_chain
from pymc_intensity.models.binned.independent_gamma import independent_gamma
from pymc_intensity.models.builder import Builder, UnsuitableDataError
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.distributions import lomax, scaled_sigmoid
from pymc_intensity.models.epidemic_wave.model import epidemic
from pymc_intensity.models.erlang.model import erlang_mixture
from pymc_intensity.models.gaussian_process.model import sparse_gp
from pymc_intensity.models.log_linear.model import additive
from pymc_intensity.models.markov import forms as forms
from pymc_intensity.models.markov.model import markov_modulated
from pymc_intensity.models.marks import add_marks
from pymc_intensity.models.recipe import ZOO, zoo_model
from pymc_intensity.models.recurrent.model import recurrent
from pymc_intensity.models.triggering.model import self_exciting

# The zoo is put in order from the quickest model to the slowest, whatever the order of the imports.
for _model in (
    independent_gamma,
    gamma_chain,
    additive,
    sparse_gp,
    markov_modulated,
    erlang_mixture,
    epidemic,
    binned_gp,
    self_exciting,
):
    ZOO[_model.__name__] = ZOO.pop(_model.__name__)

__all__ = [
    "ZOO",
    "Builder",
    "Curve",
    "UnsuitableDataError",
    "add_marks",
    "additive",
    "binned_gp",
    "epidemic",
    "erlang_mixture",
    "gamma_chain",
    "independent_gamma",
    "lomax",
    "markov_modulated",
    "recurrent",
    "scaled_sigmoid",
    "self_exciting",
    "sparse_gp",
    "zoo_model",
]
