"""How the level went, in sentences: as plateaus where it is a few of them, and else by period."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.clues import Clues, Jump
from pymc_intensity.workflow.explaining.shapes import CLIFF_FACTOR
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

# A period is told if it lies this share of the rates' range off the line through the others that
# are told: a judgement.
TURN = 0.22
PLENTY = 5000  # events in a period, from which the course of a few years is told by month
MOST_TOLD = 6  # periods. With more, only the ends, the highest and the lowest are told
VARIED = 1.4  # the highest period over the lowest, from which a steady level's range is told
LEAST_CHANGE = 1.05  # among the periods, below which their course is not worth a sentence
CLEAR_DIFFERENCE = 2.0  # between the roots of two counts, which is 2.8 standard deviations
BEYOND_A_SEASON = 3  # a factor. A smaller cliff may be the end of a strong season
SHOWN = 0.65  # the least share of a jump, on the log scale, that the plain averages must show
FOLDED_PIECES = 24


def _rate(events: Events, claim: Claim, with_unit: bool = True) -> str:
    length, unit = words.natural_unit(events)
    return words.number(length * claim.estimate) + (f" {unit}" if with_unit else "")


def of_the_level(
    clues: Clues, periods: WholePeriods, has_waves: bool, seasons_are_told: bool
) -> list[Statement]:
    events = periods.events
    if not events.n_events:
        return [Statement("level", "There are no events in the window.", [Claim.counted(0)])]
    if clues.shape == "flat":
        return _of_a_steady_level(periods, clues)
    if events.axis.folded:
        return _of_a_folded_period(events, clues)
    if clues.shape == "steps" and (plateaus := _of_plateaus(events, clues)):
        return plateaus
    if has_waves:  # which are told by their peaks
        return []
    is_seasonal = clues.longest_cycle(events) > events.record.length / 50
    if events.axis.dated and not is_seasonal and events.n_events > PLENTY * len(periods):
        periods = WholePeriods.of(events, fewest_years=7)  # so that no year hides a collapse
    said = _of_the_course(periods.with_ends(clues.longest_cycle(events)))
    said = [] if seasons_are_told and not periods.are_years else said  # since months repeat them
    if clues.jumps and not clues.kernel:
        largest = max(clues.jumps, key=lambda jump: abs(np.log(jump.factor)))
        if not seasons_are_told or abs(np.log(largest.factor)) > np.log(BEYOND_A_SEASON):
            said += _of_a_cliff(events, largest, clues.dispersion)
    return said


def _of_a_steady_level(periods: WholePeriods, clues: Clues) -> list[Statement]:
    """With the range of the periods, where they differ by much more than chance would have it."""
    events, counts = periods.events, periods.counts[periods.observed_share > 0.97]
    claim = Totals.of(Pieces(events, np.array([0, events.record.length])), clues.dispersion).rate()
    subject = "Apart from its cycles, the rate" if clues.cycles else "The rate"
    sentence = f"{subject} shows no lasting change, and averages {_rate(events, claim)}"
    is_varied = len(counts) and counts.max() > VARIED * counts.min()
    if is_varied and np.ptp(np.sqrt(counts)) > 2 * CLEAR_DIFFERENCE and not clues.cycles:
        length = words.duration(events.axis, np.median(np.diff(periods.edges)))
        sentence += f", but the count in {length} ranges from {counts.min():,} to {counts.max():,}"
    return [Statement("level", f"{sentence}.", [claim])]


def _shown_shares(totals: Totals, jumps: list[Jump]) -> Array:
    """How much of each jump the rows' own averages show, as a part of a season may not."""
    shown = np.diff(np.log((totals.counts + 0.5) / totals.exposure))
    return shown / np.log([jump.factor for jump in jumps])


def _of_plateaus(events: Events, clues: Clues) -> list[Statement]:
    times = [jump.time for jump in clues.jumps]
    pieces = Pieces(events, np.array([0, *times, events.record.length]))
    totals, said = Totals.of(pieces, clues.dispersion), list[Statement]()
    shares = _shown_shares(totals, clues.jumps)
    if shares.min() < SHOWN or shares.max() > 1 / SHOWN:
        return []
    for k, span in enumerate(pairwise(pieces.recorded.tolist())):
        claim, when = replace(totals.rate(k), span=span), words.stretch(events.axis, *span)
        figure = _rate(events, claim, not totals.counts[:k].any())
        if k == 0:
            opening = f"The rate averaged {figure}" if claim.observed else "There were no events"
        else:
            factor = clues.jumps[k - 1].factor
            # The data seldom tell a small jump from a slope, so only a large one is called sudden.
            verb = "rose" if factor > 1 else "fell"
            verb += " suddenly" if max(factor, 1 / factor) > CLIFF_FACTOR else ""
            opening = f"It {verb}, and averaged {figure if claim.observed else 'zero'}"
        said.append(Statement("changes", f"{opening} {when}.", [claim]))
    return said


def _of_a_cliff(events: Events, jump: Jump, dispersion: float) -> list[Statement]:
    """The averages on each side of it, over whole weeks where the record has days."""
    axis, record = events.axis, events.record
    reach = min(record.length / 25, jump.time, record.length - jump.time)
    week = axis.span("week", "week") if axis.dated else np.inf
    if week < reach and finest_time(events) < 1.1 * week:
        enough = max(2, round(4 * finest_time(events) / week), 30 // (week * record.mean_rate))
        reach = week * min(reach // week, enough)
    times = np.clip(jump.time + reach * np.arange(-2, 2), 0, record.length)
    pieces = Pieces(events, record.snap(np.array([0, *times, record.length])))
    after = int(np.abs(pieces.edges - jump.time).argmin())
    totals = Totals(pieces.counts[after - 1 :][:2], pieces.exposure[after - 1 :][:2])
    is_clear = np.ptp(np.sqrt(totals.counts / dispersion)) > CLEAR_DIFFERENCE
    if not (totals.exposure.all() and is_clear and _shown_shares(totals, [jump])[0] > SHOWN):
        return []
    # A wave that builds or recedes has a like step just before.
    steps = np.diff(Totals.of(pieces, dispersion).rates[max(after - 2, 0) : after + 1])
    if len(steps) == 2 and steps[0] / steps[1] > SHOWN:
        return []
    length, unit = words.natural_unit(events)
    spans = list(pairwise(pieces.recorded[after - 1 : after + 2]))
    before, since = (words.number(length * rate) for rate in totals.rates)
    sentence = (
        f"The rate {'rose' if jump.factor > 1 else 'fell'} suddenly: it was {before} {unit} "
        f"{words.stretch(axis, *spans[0])}, and {since} {words.stretch(axis, *spans[1])}."
    )
    return [Statement("changes", sentence, list(map(Claim.counted, totals.rates, spans)))]


def _of_the_course(periods: WholePeriods) -> list[Statement]:
    """The averages of the first and the last period, and of the turns between them."""
    if len(seen := np.flatnonzero((periods.observed_share > 0.75) & ~periods.rest_on_one)) < 2:
        return []
    counts, rates = periods.counts[seen], periods.counts[seen] / periods.exposure[seen]
    if rates.max() < LEAST_CHANGE * rates.min():
        return []
    by_chance = 2 * CLEAR_DIFFERENCE * np.sqrt(counts + 1) / periods.exposure[seen]
    least, places = np.maximum(TURN * np.ptp(rates), by_chance), np.arange(len(rates))
    told = [0, len(rates) - 1]
    # As in Douglas and Peucker's algorithm, add the period that lies farthest from the line so far.
    while (misses := np.abs(rates - np.interp(places, told, rates[told])) / least).max() > 1:
        told = sorted([*told, int(misses.argmax())])
    if len(told) == 2 and abs(rates[0] - rates[-1]) < least[told].mean() / 2:
        return []
    names = {int(rates.argmax()): "a high of ", int(rates.argmin()): "a low of "}
    if is_erratic := len(told) > MOST_TOLD:
        told = sorted({told[0], told[-1], *names})
    names |= {told[0]: "", told[-1]: ""}
    # A month's count is told as it is, and not scaled to a month of mean length.
    length = words.natural_unit(periods.events)[0]
    are_counts = np.allclose(periods.exposure[seen], length, 0.1, 0)
    parts, claims = list[str](), []
    for k in told:
        claims.append(Claim.counted(rates[k], tuple(periods.edges[seen[k] : seen[k] + 2])))
        figure = f"{counts[k]:,}" if are_counts else _rate(periods.events, claims[-1], not parts)
        parts.append(f"{names.get(k, '')}{figure} {periods.when(seen[k])}")
    opening = "With several ups and downs, the" if is_erratic else "The"
    sentence = f"{opening} {'count' if are_counts else 'average'} was {', then '.join(parts)}."
    return [Statement("trend", sentence, claims)]


def _of_a_folded_period(events: Events, clues: Clues) -> list[Statement]:
    edges = events.record.snap(np.linspace(0, events.record.length, FOLDED_PIECES + 1))
    totals, said = Totals.of(Pieces(events, edges), clues.dispersion), []
    for subject, k in (
        ("Within the period, the rate is highest", int(np.nanargmax(totals.rates))),
        ("It is lowest", int(np.nanargmin(totals.rates))),
    ):
        claim = replace(totals.rate(k), span=(edges[k], edges[k + 1]))
        when = words.stretch(events.axis, *edges[k : k + 2])
        said.append(Statement("trend", f"{subject} {when}, at {_rate(events, claim)}.", [claim]))
    return said
