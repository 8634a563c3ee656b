"""How the level went, in sentences: as plateaus where it is a few of them, and else by period."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.models.log_linear.cycles import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.clues import Clues, Jump
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

# A period's rate is told if it lies so far beyond those of the first and of the last: a judgement.
TURN = 1.1
LEAST_CHANGE = 1.05  # among the periods, below which their course is not worth a sentence
CLEAR_DIFFERENCE = 2.0  # between the roots of two counts, which is 2.8 standard deviations
SHOWN = 0.65  # the least share of a jump, on the log scale, that the plain averages must show
FOLDED_PIECES = 24


def _rate(events: Events, claim: Claim, with_unit: bool = True) -> str:
    length, unit = words.natural_unit(events)
    middle, low, high = (length * value for value in (claim.estimate, claim.lower, claim.upper))
    return words.interval(middle, low, high, f" {unit}" if with_unit else "")


def of_the_level(clues: Clues, periods: WholePeriods, has_waves: bool) -> list[Statement]:
    events, length = periods.events, periods.events.record.length
    if not events.n_events:
        return [Statement("level", "There are no events in the window.", [Claim.counted(0)])]
    if clues.shape == "flat":
        claim = Totals.of(Pieces(events, np.array([0, length])), clues.dispersion).rate()
        subject = "Apart from its cycles, the rate" if clues.cycles else "The rate"
        sentence = f"{subject} shows no clear change, and averages {_rate(events, claim)}."
        return [Statement("level", sentence, [claim])]
    if events.axis.folded:
        return _of_a_folded_period(events, clues)
    if clues.shape == "steps" and (plateaus := _of_plateaus(events, clues)):
        return plateaus
    if has_waves:  # which are told by their peaks
        return []
    # The months of a yearly cycle are told by that cycle, and a part of a year would mislead.
    is_seasonal = "year" in clues.cycles
    if not is_seasonal or periods.are_longer_than_years:
        periods = periods.with_ends()
    said = [] if is_seasonal and not periods.are_years else _of_the_course(periods)
    if clues.jumps and not clues.kernel:
        largest = max(clues.jumps, key=lambda jump: abs(np.log(jump.factor)))
        said += _of_a_cliff(events, largest, clues.dispersion)
    return said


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
            verb = "rose" if clues.jumps[k - 1].factor > 1 else "fell"
            opening = f"It {verb} suddenly, and averaged {figure if claim.observed else 'zero'}"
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
    times = np.array([0, jump.time - reach, jump.time, jump.time + reach, record.length])
    pieces = Pieces(events, record.snap(times))
    after = int(np.abs(pieces.edges - jump.time).argmin())
    totals = Totals(pieces.counts[after - 1 :][:2], pieces.exposure[after - 1 :][:2])
    is_clear = np.ptp(np.sqrt(totals.counts / dispersion)) > CLEAR_DIFFERENCE
    if not (totals.exposure.all() and is_clear and _shown_shares(totals, [jump])[0] > SHOWN):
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
    """The first and the last period, and any that is clearly higher or lower between them."""
    if len(seen := np.flatnonzero(periods.observed_share > 0.75)) < 2:
        return []
    rates = periods.counts[seen] / periods.exposure[seen]
    told = {0: "", len(seen) - 1: ""}
    if rates.max() > TURN * rates[[0, -1]].max():
        told[int(rates.argmax())] = "a high of "
    if rates.min() < rates[[0, -1]].min() / TURN:
        told[int(rates.argmin())] = "a low of "
    if rates[list(told)].max() < LEAST_CHANGE * rates[list(told)].min():
        return []
    length, unit = words.natural_unit(periods.events)
    parts, claims = list[str](), []
    for k in sorted(told):
        figure = words.number(length * rates[k]) + ("" if parts else f" {unit}")
        parts.append(f"{told[k]}{figure} {periods.when(seen[k])}")
        claims.append(Claim.counted(rates[k], tuple(periods.edges[seen[k] : seen[k] + 2])))
    return [Statement("trend", f"The average was {', then '.join(parts)}.", claims)]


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
