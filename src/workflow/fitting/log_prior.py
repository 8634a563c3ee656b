"""Build the `log_prior` group, from which ArviZ finds how much each prior matters."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import rvs_in_graph

from pymc_intensity.custom_steps.hyperparameters import Hyperparameter
from pymc_intensity.models.priors import log_densities


def log_priors(samples: xr.Dataset, priors: dict[str, Hyperparameter]) -> xr.Dataset:
    """Return each hyperparameter's log prior density in each draw.

    The curve's own variables are left out. Power-scaling is for the top level of a hierarchy, as
    it would else scale a prior once more through all that depends on it (Kallioinen et al., 2024).
    """
    variables = {}
    for name, prior in priors.items():
        if name not in samples or prior.variable is None:
            continue
        values = np.asarray(samples[name], float)
        if prior.row is not None:
            variables[name] = samples[name].dims, log_densities(prior.row, values)
        elif not rvs_in_graph(prior.variable.owner.inputs):
            densities = pm.logp(prior.variable, values.astype(prior.variable.dtype))
            variables[name] = samples[name].dims, densities.eval(mode="FAST_COMPILE")
    return xr.Dataset(variables, {dim: samples[dim] for dim in ("chain", "draw")})
