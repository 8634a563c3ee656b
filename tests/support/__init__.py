"""What several test files share."""

import numpy as np

import pymc_intensity as pmi
from curves import oscillating as oscillating


def uncompiled():
    """Options for a graph that runs a few times only, and would take far longer to compile."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def quick(model, draws=200, **options):
    """A short fit, for tests that look at the curve and not at convergence."""
    defaults = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pmi.sample(model, draws, **defaults | {"compute_convergence_checks": False} | options)


def full(model, **options):
    """A default fit. The suite turns its convergence warning into a failure."""
    return pmi.sample(model, **{"random_seed": 1, "progressbar": False} | options)


def flat(array):
    """Chains laid end to end."""
    values = np.asarray(array)
    return values.reshape(-1, *values.shape[2:])
