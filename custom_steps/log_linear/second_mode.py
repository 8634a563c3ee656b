"""This module finds the second mode of a record whose trend makes a large swing, as in an epidemic.

Noise with a long correlation time can carry that swing too. The posterior then has a mode for each,
and a walk of the hyperparameters seldom crosses the valley between them. The noise's mode is found
by holding the trend's amplitude at its typical value. This is our own heuristic, and it only shapes
a proposal.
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

# A second mode is sought only if the trend's median amplitude, in log-rate, reaches this. A
# judgement.
LARGE_AMPLITUDE = 1.0


def second_mode(
    first: Array,
    priors: Array,
    names: Sequence[str],
    approximate: Callable[[Array], GaussianDraws | None],
) -> Array | None:
    """Return rough draws of the hyperparameters in the second mode, if there is one.

    `first` has such draws of the first mode. `approximate` fits the model under other priors, and
    puts a hyperparameter that they hold fixed at its typical value. The answer is None without a
    large swing, if that fit fails, or if the trend's or the noise's hyperparameters are not free.
    """
    slots = [slot_of(name, names) for name in ("trend_amplitude", "noise_scale", "noise_time")]
    if ABSENT in slots or not free_rows(priors)[slots].all():
        return None
    amplitude_slot = slots[0]
    if np.median(first[:, amplitude_slot]) < LARGE_AMPLITUDE:
        return None
    restrained = priors.copy()
    restrained[amplitude_slot, FAMILY] = HELD
    if (draws := approximate(restrained)) is None:
        return None
    # Once the trend no longer carries the swing, its amplitude follows its prior.
    hypers, prior_quantiles = draws.hyper.copy(), quantiles_of(tuple(priors[amplitude_slot]))
    hypers[:, amplitude_slot] = np.random.default_rng(0).choice(prior_quantiles, len(hypers))
    return hypers
