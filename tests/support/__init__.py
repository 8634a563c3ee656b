"""What several test files share."""

import numpy as np
import pandas as pd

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


def laplace(model, draws=250):
    return pmi.sample(model, draws, method="laplace", random_seed=1, progressbar=False, cores=1)


def daily(rates, noise=0.0, seed=1, **options):
    """Poisson counts from 2021-01-01 on, with AR(1) noise of this scale in their log-rate."""
    rng, logs = np.random.default_rng(seed), np.zeros(len(rates))
    for k in range(len(rates)):
        logs[k] = 0.6 * logs[k - 1] + 0.8 * noise * rng.normal()
    edges = pd.date_range("2021-01-01", periods=len(rates) + 1)
    return pmi.Events.from_counts(rng.poisson(rates * np.exp(logs)), edges, **options)
