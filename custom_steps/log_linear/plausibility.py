"""A check that the draws of an approximation expect about as many events as were seen.

The approximations replace each count's log-likelihood by a parabola. Among small counts that can be
steep and hardly curved, and a scale may then grow to follow it, to rates that the true likelihood
rules out. Such draws can neither stand for the posterior nor start the exact sampler.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.kernel import PoorApproximationError

# On average the draws may expect this multiple of the events that were seen, plus one. A judgement.
MOST_MULTIPLE_OF_EVENTS = 2.0


def expected_events(log_rates: Array, exposure: Array) -> float:
    """Return the number of events that one draw's log-rates expect. It may be infinite or NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sum(exposure * np.exp(log_rates)))


def check_expected_events(by_draw: Array, counts: Array) -> None:
    """Raise a `PoorApproximationError` if the draws expect far more events than the `counts`."""
    if not by_draw.mean() < MOST_MULTIPLE_OF_EVENTS * (counts.sum() + 1):
        raise PoorApproximationError("its draws expect far more events than there are")
