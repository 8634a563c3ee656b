"""Events in time on steps that are fine enough to show their cycles and their covariates."""

from collections.abc import Collection

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.models.log_linear.cycles import chosen_periods, finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.spectrum import Spectrum
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces

MOST_STEPS, MANY, MOST_HARMONICS = 300_000, 10, 48
DRAWS = 20


class FineSteps:
    """Counts keep their intervals. All but `edges` and `observed` are of the observed steps."""

    def __init__(self, events: Events) -> None:
        self.events, record, axis = events, events.record, events.axis
        self.finest, edges = finest_time(events), record.cells.edges[0]
        if not record.is_counts:
            days = record.length / axis.span("day", "day") if axis.dated else 0
            number = int(min(max(2048, 8 * record.n_events, 24 * days), MOST_STEPS))
            even, table = np.linspace(0, record.length, number + 1), events._covariates
            cuts = [record.exposure.edges, *(table.edges if table else ())]
            edges = record.snap(merge_edges(even, *cuts, tolerance=4 * record.tolerance[0]))
            self.finest = max(self.finest, record.length / number)
        exposure = record.exposure_between(edges)
        self.edges, self.observed = edges, exposure > 0
        self.starts, self.times = edges[:-1][self.observed], midpoints(edges)[self.observed]
        self.widths, self.exposure = np.diff(edges)[self.observed], exposure[self.observed]
        self.counts = record.count_between(edges)[self.observed].astype(float)

    def exposure_with(self, fit: Fit, factors: Collection[str], pieces: Pieces) -> Array:
        """The pieces' exposure, times these factors of the fit's rate."""
        if not factors:
            return pieces.exposure
        logs = fit.background.factors(fit.draws(DRAWS), self.times[:, None])
        weights = np.exp(sum(logs[name].mean(axis=0) for name in factors)) * self.exposure
        owners, size = locate(pieces.edges, self.times), len(pieces)
        weighted, plain = (np.bincount(owners, x, size) for x in (weights, self.exposure))
        return pieces.exposure * np.divide(weighted, plain, out=np.ones(size), where=plain > 0)

    def spectrum(self, means: Array) -> Spectrum:
        """Of what is left beside these means and a straight line."""
        record, total = self.events.record, self.counts.sum()
        times, means = self.times / record.length, means * total / means.sum()
        are_many = np.median(means) > MANY
        if are_many:  # in logarithms, one high season does not drown the others
            usual = means + np.exp(-means) / 2  # the geometric mean of a Poisson count plus a half
            residuals = np.log((self.counts + 0.5) / usual) / np.sum(1 / (means + 0.5)) ** 0.5
        else:
            residuals = (self.counts - means) / total**0.5
        residuals = residuals - np.polyval(np.polyfit(times, residuals, 1), times)
        if not record.is_counts and not are_many and total < MOST_STEPS:
            # Events at their own times, since on the steps a fast rhythm would pass for a slow one.
            places, counts = record.tallies
            times = np.append(times, places[:, 0] / record.length)
            residuals = np.append(residuals - self.counts / total**0.5, counts / total**0.5)
        return Spectrum.of(times, residuals, record.length / self.finest / 2.01)

    def swing(self, means: Array, spectrum: Spectrum, harmonics: list[float]) -> float:
        """Half the range of the cycle that these harmonics make up, as a share of the rate.

        For one wave it is the amplitude. A narrow peak is many waves, each of them small. A wave
        counts only as far as it rises above the noise around it.
        """
        waves = [self._wave(means, own) * spectrum.signal_share(own) for own in harmonics]
        phases = np.linspace(0, 2 * np.pi, 8 * len(waves) + 32)
        profile = np.exp(-1j * np.outer(phases, np.arange(1, len(waves) + 1))) @ np.array(waves)
        return float(np.ptp(profile.real) / 2)

    def _wave(self, means: Array, frequency: float) -> complex:
        """The complex amplitude of a wave in the counts beyond these means, over the rate."""
        record, total = self.events.record, self.counts.sum()
        places, counts = record.tallies
        turn = 2j * np.pi * frequency / record.length
        expected = means @ np.exp(turn * self.times) * total / means.sum()
        if record.breaks is None:  # within a step, the expected events are spread evenly
            expected *= np.sinc(frequency / record.length * np.median(self.widths))
        return complex(2 * (counts @ np.exp(turn * places[:, 0]) - expected) / total)

    def harmonics(self, cycle: str | float, most: int = 3) -> list[float]:
        """The first few that the steps can show, in cycles per window."""
        length = self.events.record.length
        return self.multiples(length / self.events.axis.span("cycle", cycle), most)

    def multiples(self, frequency: float, most: int) -> list[float]:
        highest = 0.49 * self.events.record.length / self.finest
        return [k * frequency for k in range(1, most + 1) if k * frequency < highest]

    def cycle_at(self, frequency: float) -> str | float:
        """The day or the week, if this is a harmonic of one, as 7/6 days is. Or else its period."""
        length = self.events.record.length
        for period in chosen_periods(self.events, None):
            base = length / period.length
            harmonic = round(frequency / base)
            is_near = abs(frequency - harmonic * base) < min(0.5, base / 20)
            if period.name != "year" and is_near and 1 <= harmonic <= MOST_HARMONICS:
                return period.name
        # To as many digits as leave the phase right at the window's end.
        digits, axis = 2 + int(np.log10(5 * frequency)), self.events.axis
        return float(f"{words.rounded_duration(axis, length / frequency, digits)[0]:.10g}")
