"""How the whole rate went over the window, in sentences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.time import clock
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.fine_steps import FineSteps
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.clues import FEWEST_EVENTS, Clues
from pymc_intensity.workflow.explaining.stretches import BRIEF, Series, Stretch, stretches_of
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step
from pymc_intensity.workflow.surprises.episodes import Episode

MOST_DATED, MOST_UNDATED, MOST_TOLD = 6000, 500, 5
LONG_GAP, NEARBY = 3, 14  # pieces
MOST_JUMPS = 2
STEPS = ("1s", "1min", "1h", "1D", "month", "year")


def pieces_of(fit: Fit, has_daily_cycle: bool) -> Pieces:
    """As fine as a change is worth dating."""
    axis, record = fit.events.axis, fit.events.record
    if axis.origin is None:
        if record.breaks is not None and len(record.breaks) <= MOST_DATED:
            return Pieces(fit.events, record.breaks)
        return Pieces.of(fit.events, round_step(axis, record.length / MOST_UNDATED))
    least, day = record.length / MOST_DATED, clock.DAY / axis.tick
    if axis.folded:
        return Pieces.of(fit.events, round_step(axis, record.length / MOST_UNDATED, STEPS[:4]))
    if record.length >= (10 if has_daily_cycle else 28) * day:
        least = max(least, day)
    return Pieces.of(fit.events, round_step(axis, least, STEPS))


def _seasonal_exposure(fit: Fit, pieces: Pieces, ignored: set[str]) -> Array:
    """Times the fit's cycles, so that a season is not taken for a change."""
    profiles = fit.background.profiles(fit.draws(1))
    cycles = {name for name, own in profiles.items() if own.period} - ignored
    return FineSteps(fit.events).exposure_with(fit, cycles, pieces) if cycles else pieces.exposure


def _told(stretches: list[Stretch], rates: Array) -> list[int]:
    """The first, the last, the long ones, the turning points, and those beside a sudden change."""
    return [
        k
        for k in range(len(stretches))
        if k in (0, len(stretches) - 1)
        or stretches[k].stop - stretches[k].first > stretches[-1].stop / 4
        or (rates[k] - rates[k - 1]) * (rates[k + 1] - rates[k]) < 0
        or stretches[k].sudden
        or stretches[k + 1].sudden
    ]


def _misleads(mean: float, near: Claim, is_drifting: bool) -> bool:
    """By a tenth, and by three standard deviations of the rate `near` the change.

    Where the story itself says that the rate `is_drifting` on that side, about one will do.
    """
    least = (near.upper - near.lower) * (1 / 3 if is_drifting else 3 / 4)
    return abs(mean - near.estimate) > max(mean / 10, least)


class Story:
    """`cycles` names those that the answer tells of. Brief `episodes` are told apart from it."""

    def __init__(
        self,
        fit: Fit,
        clues: Clues,
        pieces: Pieces,
        cycles: set[str],
        episodes: Sequence[Episode] = (),
    ) -> None:
        self.fit, self.axis, self.pieces, self.cycles = fit, fit.events.axis, pieces, cycles
        self.observed = np.flatnonzero(pieces.exposure > 0)
        seasonal = _seasonal_exposure(fit, pieces, {"year"} - cycles)
        seasonal = seasonal * self._calendar(clues)
        counts, middles = pieces.counts.astype(float), midpoints(pieces.edges)
        for episode in episodes:
            own = (middles > episode.start) & (middles < episode.end)
            is_whole = pieces.counts[own].sum() == episode.count and seasonal[own].any()
            if is_whole and own.sum() <= min(BRIEF, len(pieces) / 20):
                counts[own] = episode.law.mean[0] * seasonal[own] / seasonal[own].sum()
        self.series = Series(*(x[self.observed] for x in (counts, pieces.exposure, seasonal)))
        self.stretches = self._stretches(clues)
        groups = np.full(len(pieces), -1)
        for k, stretch in enumerate(self.stretches):
            groups[self.observed[stretch.first : stretch.stop]] = k
        self.totals = Totals.of(fit, pieces, groups, len(self.stretches), clues.dispersion)

    def _calendar(self, clues: Clues) -> Array | float:
        """So that a holiday is not taken for a change. A longer piece holds too many other days."""
        is_daily = self.axis.dated and np.diff(self.pieces.edges).max() < 1.1 * self.axis.span(
            "day", "day"
        )
        return clues.special.factors(midpoints(self.pieces.edges)) if is_daily else 1.0

    def _stretches(self, clues: Clues) -> list[Stretch]:
        """The finest that can be told briefly."""
        suspected = self.pieces.edges[self.observed].searchsorted(clues.changes)
        partitions = [[0, len(self.observed)]]
        if self.fit.events.n_events >= FEWEST_EVENTS:
            partitions = self.series.without_usual_spikes().partitions(clues.shape != "flat")
        for bounds in partitions:
            found = stretches_of(self.series, bounds, suspected)
            rates = self.series.rates(bounds, self.series.exposure)
            if self.axis.folded or len(_told(found, rates)) <= MOST_TOLD:
                break
        # Nobody saw how the rate changed in a gap.
        unseen = np.diff(self.observed, prepend=self.observed[0]) > LONG_GAP
        return [replace(own, sudden=own.sudden and not unseen[own.first]) for own in found]

    def _start_of(self, piece: int) -> float:
        return float(self.pieces.recorded[self.observed[piece]])

    def _claim(self, k: int) -> tuple[Claim, str]:
        """A stretch's rate, and when that is."""
        stretch = self.stretches[k]
        end = float(self.pieces.recorded[self.observed[stretch.stop - 1] + 1])
        span = self._start_of(stretch.first), end
        return replace(self.totals.rate(k), span=span), words.stretch(self.axis, *span)

    def statements(self) -> list[Statement]:
        if len(self.stretches) == 1:
            return [self._level()]
        if self.axis.folded:
            return self._extremes()
        topic = "changes" if any(stretch.sudden for stretch in self.stretches) else "trend"
        said, jumps = list[Statement](), list[Statement]()
        for k in _told(self.stretches, self.totals.rates):
            claim, when = self._claim(k)
            # The unit is named with the first figure.
            has_unit = any(statement.claims[0].observed for statement in said)
            figure = claim.text("" if has_unit else f" {per_unit(self.axis)}")
            if not said:
                opening = (
                    f"The rate averaged {figure}" if claim.observed else "There were no events"
                )
            else:
                verb = "rose" if claim.observed > said[-1].claims[0].observed else "fell"
                level = f"an average of {figure}" if claim.observed else "zero"
                subject = "It" if len(said) > 1 else "The rate"
                opening = f"{subject} {verb}{self._suddenly(k)} to {level}"
            said.append(Statement(topic, f"{opening} {when}.", [claim]))
            jumps += self._across(k) if self.stretches[k].sudden else []
        return said + jumps[:MOST_JUMPS]

    def _across(self, k: int) -> list[Statement]:
        """The rates on either side of a sudden change, where its stretches' means would mislead."""
        earlier, later = self.stretches[k - 1 : k + 1]
        if min(later.first - earlier.first, later.stop - later.first) < 2 * NEARBY:
            return []
        if later.latest - later.earliest > NEARBY // 4:
            return []
        groups, bounds = np.full(len(self.pieces), -1), later.first + NEARBY * np.arange(-1, 2)
        for side in (0, 1):
            groups[self.observed[bounds[side] : bounds[side + 1]]] = side
        totals = Totals.of(self.fit, self.pieces, groups, 2, self.totals.dispersion)
        times = [self._start_of(piece) for piece in bounds.tolist()]
        claims = [
            replace(totals.rate(side), span=(times[side], times[side + 1])) for side in (0, 1)
        ]
        means = self.totals.rates[k - 1 : k + 1]
        drifts = [
            0 < j < len(self.stretches) and not self.stretches[j].sudden for j in (k - 1, k + 1)
        ]
        if not (totals.counts.all() and any(map(_misleads, means, claims, drifts))):
            return []
        before, after = (
            f"{claim.text()} {words.stretch(self.axis, *times[side : side + 2])}"
            for side, claim in enumerate(claims)
        )
        sentence = f"Just before a sudden change it was {before}, and just after it {after}."
        return [Statement("changes", sentence, claims)]

    def _suddenly(self, k: int) -> str:
        stretch = self.stretches[k]
        if not stretch.sudden:
            return ""
        if stretch.latest - stretch.earliest <= 1:
            return " suddenly"
        fine = float(np.median(np.diff(self.pieces.edges)))
        early, late = (
            words.moment(self.axis, self._start_of(piece), fine)
            for piece in (stretch.earliest, stretch.latest)
        )
        return f" suddenly, between {early} and {late},"

    def _level(self) -> Statement:
        claim = self.totals.rate()
        if not claim.observed:
            return Statement("level", "There are no events in the window.", [claim])
        subject = "Apart from its cycles, the rate" if self.cycles else "The rate"
        figure = claim.text(f" {per_unit(self.axis)}")
        sentence = f"{subject} shows no clear change over time, and averages {figure}."
        return Statement("level", sentence, [claim])

    def _extremes(self) -> list[Statement]:
        """Of folded events, whose period has no start or end."""
        rates = self.totals.rates
        (high, when_high), (low, when_low) = map(
            self._claim, (int(rates.argmax()), int(rates.argmin()))
        )
        figure = high.text(f" {per_unit(self.axis)}")
        lowest = f"It is lowest {when_low}, at {low.text()}."
        return [
            Statement(
                "trend", f"Within the period, the rate is highest {when_high}, at {figure}.", [high]
            ),
            Statement(
                "trend", lowest if low.observed else f"There are no events {when_low}.", [low]
            ),
        ]
