"""Say how the level went: as plateaus where the record is a few of them, and otherwise by
period.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.screening import Features, Jump
from pymc_intensity.workflow.explaining.trend_shape import CLIFF_FACTOR
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

# A period is told if it lies this share of the rates' range off the line through the others that
# are told: a judgement.
TURN = 0.22
# The thresholds below are judgements too.
# From so many events in a period, the course of a few years is told by month.
PLENTY = 5000
# The most periods that are told. With more turns, only the ends, the highest and the lowest are.
MOST_TOLD = 6
# A steady level's range is told if its highest period is so many times its lowest.
VARIED = 1.4
# Below this ratio of the highest period to the lowest, the course is not worth a sentence.
LEAST_CHANGE = 1.05
# A clear difference between the square roots of two counts. It is 2.8 standard deviations.
CLEAR_DIFFERENCE = 2.0
# A cliff by a smaller factor than this may be only the end of a strong season.
BEYOND_A_SEASON = 3
# The plain averages must show this share of a jump, on the log scale.
SHOWN = 0.65
# A folded period is cut into so many pieces, which for a day are its hours.
FOLDED_PIECES = 24


def _rate(events: Events, claim: Claim, with_unit: bool = True) -> str:
    """Write a claim's rate in the unit that suits the file."""
    length, unit = words.natural_unit(events)
    return words.number(length * claim.estimate) + (f" {unit}" if with_unit else "")


def describe_level(
    features: Features, periods: WholePeriods, has_waves: bool, seasons_are_told: bool
) -> list[Statement]:
    """Say how the level went, without repeating what the waves or the seasons already tell."""
    events = periods.events
    if not events.n_events:
        return [Statement("level", "There are no events in the window.", [Claim.counted(0)])]
    if features.shape == "flat":
        return _describe_steady_level(periods, features)
    if events.axis.folded:
        return _describe_folded_period(events, features)
    if features.shape == "steps" and (plateaus := _describe_plateaus(events, features)):
        return plateaus
    if has_waves:  # which are told by their peaks
        return []
    is_seasonal = features.longest_cycle(events) > events.record.length / 50
    if events.axis.dated and not is_seasonal and events.n_events > PLENTY * len(periods):
        periods = WholePeriods.of(events, fewest_years=7)  # so that no year hides a collapse
    statements = _describe_course(periods.with_ends(features.longest_cycle(events)))
    statements = (
        [] if seasons_are_told and not periods.are_years else statements
    )  # since months repeat them
    if features.jumps and not features.kernel:
        largest = max(features.jumps, key=lambda jump: abs(np.log(jump.factor)))
        if not seasons_are_told or abs(np.log(largest.factor)) > np.log(BEYOND_A_SEASON):
            statements += _describe_cliff(events, largest, features.dispersion)
    return statements


def _describe_steady_level(periods: WholePeriods, features: Features) -> list[Statement]:
    """State the average, and the periods' range if they differ by much more than chance."""
    events, counts = periods.events, periods.counts[periods.observed_share > 0.97]
    claim = Totals.of(
        Pieces(events, np.array([0, events.record.length])), features.dispersion
    ).rate()
    subject = "Apart from its cycles, the rate" if features.cycles else "The rate"
    sentence = f"{subject} shows no lasting change, and averages {_rate(events, claim)}"
    is_varied = len(counts) and counts.max() > VARIED * counts.min()
    if is_varied and np.ptp(np.sqrt(counts)) > 2 * CLEAR_DIFFERENCE and not features.cycles:
        length = words.duration(events.axis, np.median(np.diff(periods.edges)))
        sentence += f", but the count in {length} ranges from {counts.min():,} to {counts.max():,}"
    return [Statement("level", f"{sentence}.", [claim])]


def _shown_shares(totals: Totals, jumps: list[Jump]) -> Array:
    """Return the share of each jump that the rows' averages show, as part of a season may not."""
    shown = np.diff(np.log((totals.counts + 0.5) / totals.exposure))
    return shown / np.log([jump.factor for jump in jumps])


def _describe_plateaus(events: Events, features: Features) -> list[Statement]:
    """State each plateau's average, or nothing if the averages do not bear the jumps out."""
    times = [jump.time for jump in features.jumps]
    pieces = Pieces(events, np.array([0, *times, events.record.length]))
    totals, statements = Totals.of(pieces, features.dispersion), list[Statement]()
    shares = _shown_shares(totals, features.jumps)
    if shares.min() < SHOWN or shares.max() > 1 / SHOWN:
        return []
    for k, span in enumerate(pairwise(pieces.recorded.tolist())):
        claim, when = replace(totals.rate(k), span=span), words.stretch(events.axis, *span)
        figure = _rate(events, claim, not totals.counts[:k].any())
        if k == 0:
            opening = f"The rate averaged {figure}" if claim.observed else "There were no events"
        else:
            factor = features.jumps[k - 1].factor
            # The data seldom tell a small jump from a slope, so only a large one is called sudden.
            verb = "rose" if factor > 1 else "fell"
            verb += " suddenly" if max(factor, 1 / factor) > CLIFF_FACTOR else ""
            opening = f"It {verb}, and averaged {figure if claim.observed else 'zero'}"
        statements.append(Statement("changes", f"{opening} {when}.", [claim]))
    return statements


def _describe_cliff(events: Events, jump: Jump, dispersion: float) -> list[Statement]:
    """State the averages on each side of a sudden change, over whole weeks if there are days."""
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


def _describe_course(periods: WholePeriods) -> list[Statement]:
    """State the averages of the first and the last period, and of the turns between them."""
    if len(observed := np.flatnonzero((periods.observed_share > 0.75) & ~periods.rest_on_one)) < 2:
        return []
    counts, rates = periods.counts[observed], periods.counts[observed] / periods.exposure[observed]
    if rates.max() < LEAST_CHANGE * rates.min():
        return []
    by_chance = 2 * CLEAR_DIFFERENCE * np.sqrt(counts + 1) / periods.exposure[observed]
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
    are_counts = np.allclose(periods.exposure[observed], length, 0.1, 0)
    parts, claims = list[str](), []
    for k in told:
        claims.append(Claim.counted(rates[k], tuple(periods.edges[observed[k] : observed[k] + 2])))
        figure = f"{counts[k]:,}" if are_counts else _rate(periods.events, claims[-1], not parts)
        parts.append(f"{names.get(k, '')}{figure} {periods.when(observed[k])}")
    opening = "With several ups and downs, the" if is_erratic else "The"
    sentence = f"{opening} {'count' if are_counts else 'average'} was {', then '.join(parts)}."
    return [Statement("trend", sentence, claims)]


def _describe_folded_period(events: Events, features: Features) -> list[Statement]:
    edges = events.record.snap(np.linspace(0, events.record.length, FOLDED_PIECES + 1))
    totals, statements = Totals.of(Pieces(events, edges), features.dispersion), []
    for subject, k in (
        ("Within the period, the rate is highest", int(np.nanargmax(totals.rates))),
        ("It is lowest", int(np.nanargmin(totals.rates))),
    ):
        claim = replace(totals.rate(k), span=(edges[k], edges[k + 1]))
        when = words.stretch(events.axis, *edges[k : k + 2])
        statements.append(
            Statement("trend", f"{subject} {when}, at {_rate(events, claim)}.", [claim])
        )
    return statements
