"""How many sweeps make a draw.

PyMC spends far longer on recording a draw than a kernel on one sweep. So a draw is as many sweeps
as make it nearly independent of the last, judged from the tuning draws alone.
"""

import math
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.numerics.autocorrelation import autocovariances, integrated_time

# The correlation between one draw and the next that tuning aims for in the slowest probes. A
# judgement.
TARGET_CORRELATION = 0.35


def autocorrelation_times(series: Array) -> Array:
    """Return the integrated autocorrelation time of each column."""
    covariances = autocovariances(series.T[:, None])
    return integrated_time(covariances / covariances[:, :1])


class SweepTuner:
    """The number of `sweeps` in a draw, which is revised after windows of growing length and after
    tuning.
    """

    def __init__(self, least: int, most: int) -> None:
        self.least, self.most = least, most
        self.sweeps, self.window = self.least, 50
        self.observed: list[Array] = []

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        if kernel.independent:
            return cls(1, 1)
        least, most = (work / kernel.sweep_cost for work in kernel.work_limits)
        return cls(math.ceil(least), max(math.ceil(least), int(most)))

    def observe(self, probes: Array) -> None:
        self.observed.append(probes)
        if len(self.observed) == self.window:
            self.revise()
            self.window += 50

    def revise(self) -> None:
        series, self.observed = np.array(self.observed), []
        if len(series) < max(40, 0.7 * self.window):
            return
        # Ranks tame heavy tails. A probe that never changes says nothing.
        series = series[:, (series != series[0]).any(axis=0)]
        if not series.size:
            return
        ranks = np.column_stack([np.searchsorted(np.sort(c), c) for c in series.T])
        # The largest of several noisy estimates is too large; the second largest is fairer, but
        # one slow hyperparameter must still count.
        times = np.sort(autocorrelation_times(ranks))[-2:]
        time = max(0.75 * times[-1] + 0.25 * times[0], 1.01)
        correlation = (time - 1) / (time + 1)
        factor = np.clip(np.log(TARGET_CORRELATION) / np.log(correlation), 0.6, 5)
        self.sweeps = int(np.clip(np.ceil(self.sweeps * factor - 0.25), self.least, self.most))
