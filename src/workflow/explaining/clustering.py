"""Say how events cluster beyond their rate: by shared times, triggering or overdispersion."""

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.models.special_curves import Triggering
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.fit import Fit

# The draws that the figures are taken from. They are given to two digits, so few are needed.
DRAWS = 100
# From this share of the events on, triggering is worth a sentence. A judgement.
LEAST_TRIGGERED = 0.02


def describe_shared_times(events: Events) -> list[Statement]:
    distinct = len(np.unique(events.record.tallies[0]))
    sentence = f"The events come in batches, at only {distinct:,} different times."
    return [Statement("ties", sentence, [Claim.counted(distinct)])]


def describe_triggering(fit: Fit, curve: Triggering) -> list[Statement]:
    """Say what share of the events is triggered, and how soon, if that share is notable."""
    draws, events, record = fit.draws(DRAWS), fit.events, fit.events.record
    lags = record.length * np.geomspace(1e-12, 1, 600)
    children = curve.children(draws, lags)
    delay = float(np.median(lags[np.argmax(children >= children[:, -1:] / 2, axis=1)]))
    triggered = Claim.modelled(curve.triggered()(draws).mean(axis=1))
    if triggered.lower < LEAST_TRIGGERED:
        return []
    sentence = (
        f"Events cluster: the model puts about {triggered.estimate:.0%} of them down to an "
        f"earlier one, half of those within {words.duration(events.axis, delay)}."
    )
    return [Statement("triggering", sentence, [triggered])]


def describe_overdispersion(dispersion: float) -> Statement:
    sentence = (
        f"Around a rough curve, the counts have about {words.number(dispersion, 2)} times the "
        "variance that independent events would give."
    )
    return Statement("overdispersion", sentence, [Claim.counted(dispersion)])
