"""Search for cycles, as peaks that stand out from the periodogram around them.

Bursts, overdispersion and slow changes all raise the spectrum smoothly, so they make no peaks. A
peak's power over the local level of the spectrum has an F distribution, as in Whittle's (1952)
extension of Fisher's test for a hidden periodicity.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage, stats

from pymc_intensity._types import Array

# The periodogram has this many ordinates for each independent one, so that no peak is missed.
PADDING = 4
# The local level is the median of at most so many ordinates on each side. A judgement.
NEIGHBOURS = 40
# A peak's frequency is refined from the sums over so many stretches of the window.
STRETCHES = 256
# The share by which the frequency of a calendar's cycle wavers, and the harmonic up to which that
# smears it. Both are judgements, made on months.
WAVERING = 0.012
SMEARED_UP_TO = 12.5
# A cycle that no calendar suggests must repeat so often, or a trend could pass for it.
LEAST_PERIODS = 4


def harmonic_sums(values: Array, times: Array, frequency: float, number: int) -> Array:
    """Return Σ value · exp(2πi k f t) for the first `number` multiples k of a frequency f."""
    wave, terms = np.exp(2j * np.pi * frequency * times), values.astype(complex)
    sums = np.empty(number, complex)
    for k in range(number):
        terms *= wave  # a product costs far less than an exponential
        sums[k] = terms.sum()
    return sums


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The residuals' periodogram, which is 1 for Poisson noise. Frequencies are per window."""

    times: Array  # as shares of the window
    residuals: Array
    power: Array  # at multiples of 1/PADDING

    @classmethod
    def of(cls, times: Array, residuals: Array, highest: float) -> Self:
        """Compute it by a fast Fourier transform, up to the `highest` frequency."""
        size = fft.next_fast_len(int(8 * highest) + 16)
        binned = np.bincount(np.minimum((times * size).astype(int), size - 1), residuals, size)
        power = np.abs(fft.rfft(binned, PADDING * size)) ** 2
        return cls(times, residuals, power[: int(PADDING * highest) + 1])

    def at(self, frequency: float) -> float:
        """Return the power at one frequency, exactly."""
        return float(self._at_harmonics([frequency])[0])

    def _at_harmonics(self, harmonics: list[float]) -> Array:
        """Return the power at a frequency's first multiples, exactly."""
        return np.abs(harmonic_sums(self.residuals, self.times, harmonics[0], len(harmonics))) ** 2

    def _floor(self, frequency: float) -> tuple[float, float]:
        """Return the local level, by the higher side, and how many ordinates that is worth."""
        steps = np.arange(1, np.clip(frequency / 2, 4, NEIGHBOURS) + 1)
        places = (np.round(PADDING * (frequency + sign * steps)).astype(int) for sign in (-1, 1))
        sides = [
            self.power[indices[(indices >= 0.9 * PADDING) & (indices < len(self.power))]]
            for indices in places
        ]
        level = max([np.median(side) / np.log(2) for side in sides if len(side)] or [1.0])
        # Noise can be no weaker than Poisson's, and near that level it is known exactly.
        return max(level, 1.0), max(sum(map(len, sides)), 1) * (1.0 if level > 2.5 else 5.0)

    def p_value(self, harmonics: list[float]) -> float:
        """Return the p-value of a peak at the first of these harmonics, or of peaks at all of them.

        The `harmonics` must be a frequency's first multiples, in order.
        """
        log_p_values = []
        for frequency, power in zip(harmonics, self._at_harmonics(harmonics), strict=True):
            level, ordinates = self._floor(frequency)
            log_p_values.append(stats.f.logsf(power / level, 2, 2 * ordinates))
        together = stats.gamma.sf(-sum(log_p_values), len(log_p_values))
        return float(min(2 * together, 2 * np.exp(log_p_values[0])))

    def signal_shares(self, harmonics: list[float]) -> Array:
        """Return the share that is no noise in the wave at each of a frequency's first multiples.

        It is 0 unless the wave has thrice the power around it.
        """
        levels = np.array([self._floor(frequency)[0] for frequency in harmonics])
        return np.maximum(0.0, 1 - 3 * levels / np.maximum(self._at_harmonics(harmonics), 1e-300))

    def searched_p_value(self, frequency: float) -> float:
        """Return the chance of so high a peak at any frequency."""
        return min(1.0, (len(self.power) - 1) / PADDING * self.p_value([frequency]))

    def strongest(self, known: list[float], level: float) -> float | None:
        """Return the fundamental of the clearest peak that is no harmonic of those `known`."""
        frequencies = np.arange(len(self.power)) / PADDING
        rough = ndimage.median_filter(self.power[::PADDING], 2 * NEIGHBOURS + 1, mode="reflect")
        heights = self.power / np.maximum(np.repeat(rough, PADDING)[: len(self.power)], np.log(2))
        is_a_peak = self.power >= ndimage.maximum_filter(self.power, 9)
        heights[(frequencies < LEAST_PERIODS - 0.5) | ~is_a_peak] = 0
        for fundamental in known:
            apart = np.abs(
                frequencies - fundamental * np.maximum(np.round(frequencies / fundamental), 1)
            )
            # A period that wavers, as a month's does, smears each harmonic more than the last.
            smeared = np.where(frequencies < SMEARED_UP_TO * fundamental, WAVERING * frequencies, 0)
            heights[apart < np.clip(np.maximum(fundamental / 20, smeared), 1.5, 40)] = 0
        peaks = [self._refined(frequencies[k]) for k in np.argsort(-heights)[:8] if heights[k] > 8]
        passed = [f for f in peaks if self.searched_p_value(f) < level]
        if not passed:
            return None
        best = max(passed, key=self.at)
        lower = (best / k for k in (4, 3, 2) if best / k >= LEAST_PERIODS - 0.5)
        return next((f for f in lower if self.p_value([f]) < level / 10), best)

    def _refined(self, frequency: float) -> float:
        """Return the frequency nearby that has the most power.

        Once the wave at `frequency` is taken out, the rest is slow, and can be summed over
        stretches.
        """
        turned = self.residuals * np.exp(2j * np.pi * frequency * self.times)
        stretch = np.minimum((self.times * STRETCHES).astype(int), STRETCHES - 1)
        real, imaginary = (
            np.bincount(stretch, part, STRETCHES) for part in (turned.real, turned.imag)
        )
        shifts = np.linspace(-0.24, 0.24, 61)
        waves = np.exp(2j * np.pi * np.outer(shifts, np.arange(STRETCHES) + 0.5) / STRETCHES)
        return float(frequency + shifts[np.abs(waves @ (real + 1j * imaginary)).argmax()])
