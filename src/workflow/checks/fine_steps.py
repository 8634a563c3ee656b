"""Count events in time on steps that are fine enough to show their cycles and covariates."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_intensity._types import Array, Length
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.models.baselines.counts import Baseline
from pymc_intensity.models.periods import chosen_periods, finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.spectrum import Spectrum, harmonic_sums
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces

# The most steps into which times are counted, which bounds the time of a periodogram.
MOST_STEPS = 300_000
# Above this mean count, a logarithm is nearly normal, and residuals are taken on that scale.
LARGE_COUNT = 10
# The most harmonics of one cycle: enough for a peak of a quarter of an hour in a day.
MOST_HARMONICS = 48
# The draws that a factor's mean is taken over. Its shape needs few.
DRAWS = 20
# The p-value below which a period is accepted in a record without dates. It is strict, since a
# false cycle would be carried into every forecast.
CYCLE_LEVEL = 0.001


class FineSteps:
    """The events as counts on fine steps. Events that are counts keep their intervals.

    `edges` and `observed` cover all the steps, and the other arrays only the observed ones.
    """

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
        """Return the pieces' exposure, times these factors of the fit's rate."""
        if not factors:
            return pieces.exposure
        logs = fit.background.factors(fit.draws(DRAWS), self.times[:, None])
        weights = np.exp(sum(logs[name].mean(axis=0) for name in factors)) * self.exposure
        owners, size = locate(pieces.edges, self.times), len(pieces)
        weighted, plain = (np.bincount(owners, x, size) for x in (weights, self.exposure))
        return pieces.exposure * np.divide(weighted, plain, out=np.ones(size), where=plain > 0)

    def spectrum(self, means: Array) -> Spectrum:
        """Return the periodogram of the counts less these means and a straight line."""
        record, total = self.events.record, self.counts.sum()
        times, means = self.times / record.length, means * total / means.sum()
        are_many = np.median(means) > LARGE_COUNT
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
        """Return half the range of the cycle that these harmonics make, as a share of the rate.

        For one wave it is the amplitude. A narrow peak is many waves, each of them small. A wave
        counts only as far as it rises above the noise around it.
        """
        waves = self._waves(means, harmonics) * spectrum.signal_shares(harmonics)
        phases = np.linspace(0, 2 * np.pi, 8 * len(waves) + 32)
        profile = np.exp(-1j * np.outer(phases, np.arange(1, len(waves) + 1))) @ waves
        return float(np.ptp(profile.real) / 2)

    def _waves(self, means: Array, harmonics: list[float]) -> Array:
        """Return the complex amplitudes of these waves in the counts beyond the means, over the
        rate.
        """
        record, total = self.events.record, self.counts.sum()
        places, counts = record.tallies
        frequencies = np.array(harmonics) / record.length
        multiples = frequencies[0], len(frequencies)
        expected = harmonic_sums(means, self.times, *multiples) * total / means.sum()
        if record.breaks is None:  # within a step, the expected events are spread evenly
            expected *= np.sinc(frequencies * np.median(self.widths))
        return 2 * (harmonic_sums(counts, places[:, 0], *multiples) - expected) / total

    def harmonics(self, cycle: str | float, most: int = 3) -> list[float]:
        """Return the first frequencies of a cycle that the steps can show, in cycles per window."""
        length = self.events.record.length
        return self.multiples(length / self.events.axis.span("cycle", cycle), most)

    def multiples(self, frequency: float, most: int) -> list[float]:
        """Return up to `most` multiples of a frequency, as far as the steps can show them."""
        highest = 0.49 * self.events.record.length / self.finest
        return [k * frequency for k in range(1, most + 1) if k * frequency < highest]

    def cycle_at(self, frequency: float) -> str | float:
        """Return "day" or "week" if the frequency is a harmonic of one, and otherwise its
        period.
        """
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


def clear_cycles(events: Events) -> list[str | float]:
    """Return the period of the strongest cycle in a list, which is empty unless that is clear."""
    if not events.n_events:
        return []
    steps = FineSteps(events)
    frequency = steps.spectrum(steps.exposure).strongest([], CYCLE_LEVEL)
    return [] if frequency is None else [steps.cycle_at(frequency)]


def baseline_of(
    events: Events,
    covariates: str | Sequence[str] | None = None,
    cycles: Length | Sequence[Length] | None = None,
    recent: int = 0,
) -> Baseline:
    """Fit a `Baseline`. Without dates, its default cycle is any that the counts clearly show."""
    if cycles is None and not events.axis.dated:
        cycles = clear_cycles(events)
    return Baseline(events, covariates, cycles, recent)
