"""The second mode of a record whose trend makes a large swing, as in an epidemic.

A lingering noise can carry that swing too. The posterior then has a mode for each, and a walk of
the hyperparameters seldom crosses the valley between them. The noise's mode is found by holding
the trend's amplitude at its typical value.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import (
    ABSENT,
    FAMILY,
    HELD,
    free_rows,
    slot_of,
)
from pymc_intensity.custom_steps.distributions.quantiles import quantiles_of
from pymc_intensity.custom_steps.log_linear.laplace.fitting import GaussianDraws

LARGE_AMPLITUDE = 1.0


def second_mode(
    first: Array,
    priors: Array,
    names: Sequence[str],
    approximate: Callable[[Array], GaussianDraws | None],
) -> Array | None:
    """Rough draws of the hyperparameters, as the `first` mode's are. None without such a swing.

    `approximate` fits the model under other priors, and puts a held one at its typical value.
    """
    slots = [slot_of(name, names) for name in ("trend_amplitude", "noise_scale", "noise_time")]
    if ABSENT in slots or not free_rows(priors)[slots].all():
        return None
    amplitude = slots[0]
    if np.median(first[:, amplitude]) < LARGE_AMPLITUDE:
        return None
    restrained = priors.copy()
    restrained[amplitude, FAMILY] = HELD
    if (found := approximate(restrained)) is None:
        return None
    # Once the trend no longer carries the swing, its amplitude follows its prior.
    hypers, prior_draws = found.hyper.copy(), quantiles_of(tuple(priors[amplitude]))
    hypers[:, amplitude] = np.random.default_rng(0).choice(prior_draws, len(hypers))
    return hypers
