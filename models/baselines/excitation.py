"""The rate that earlier events would add under some trial kernels, for a test of triggering."""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.triggering.density import excite_draws
from pymc_intensity.events import Events
from pymc_intensity.models.builder import UnsuitableDataError
from pymc_intensity.models.triggering.history import History


class Excitation:
    """Exact event `times`, which could have triggered each other."""

    def __init__(self, history: History, length: float) -> None:
        self._history, self._length = history, length
        self.times, self.units = history.observed, history.units
        self.mean_gap = np.diff(history.windows).sum() / len(self.times)

    @classmethod
    def of(cls, events: Events) -> "Excitation | None":
        """Return None for events that a self-exciting model could not take, such as counts."""
        try:
            history = History.of(events, events.record, np.zeros((2, 0)), None)
        except UnsuitableDataError:
            return None
        return cls(history, events.record.length)

    def densities(self, decays: Array) -> Array:
        """Return by (kernel, event) the triggered rate at the event, over its whole integral.

        Each kernel is exponential, with one of the rates in the column `decays`.
        """
        timeline = self._history.timeline(np.zeros(0), True, edges=np.array([0, self._length]))
        # The answers are the rate at each event, and then its integral up to each of the two edges.
        answers = excite_draws(timeline, decays, decays, np.zeros(len(decays)), len(self.times) + 2)
        return answers[:, :-2] / (answers[:, -1:] + 1e-300)
