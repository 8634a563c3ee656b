"""A fit in a few plain sentences: first the facts, and then the patterns."""

from dataclasses import replace

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining import bunching, facts
from pymc_intensity.workflow.explaining.claims import Statement
from pymc_intensity.workflow.explaining.clues import Clues, clues_in
from pymc_intensity.workflow.explaining.influences import of_covariates
from pymc_intensity.workflow.explaining.levels import of_the_level
from pymc_intensity.workflow.explaining.occasions import of_special_days
from pymc_intensity.workflow.explaining.places import of_space
from pymc_intensity.workflow.explaining.rhythms import of_cycles, with_times
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

MOST_WORDS = 185  # which leaves 200 with the note on the intervals
# These topics stay in the claims and the report.
NOT_IN_THE_PROSE = ("overdispersion", "unexplained")
# An answer that is too long loses the last sentences of these topics, in this order.
LEAST_NEEDED = ("unusual", "triggering", "calendar", "covariates", "cycles", "peak", "total")


def statements_of(
    fit: Fit, events: Events, clues: Clues, written: WrittenClock | None = None
) -> list[Statement]:
    """The `events` are those of the fit, or the times that were counted for it."""
    if events.ndim > 1:
        return of_space(fit, clues) + of_covariates(fit, clues)
    if as_written := _on_their_own_clocks(events, written):
        more = [cycle for cycle in clues_in(as_written).cycles if cycle in ("day", "week")]
        clues = replace(clues, cycles=[*clues.cycles, *more])
    periods, said = WholePeriods.of(events, "year" in clues.cycles), list[Statement]()
    if not events.axis.folded and events.n_events:
        pieces = facts.peak_pieces(events)
        said = facts.of_the_total(events, periods) + facts.of_silences(pieces)
        said += facts.of_the_peak(pieces, clues.longest_cycle(events) > events.record.length / 100)
    # Where one surge or a few waves make the record, their peaks say more than averages would.
    peak = [statement for statement in said if statement.topic == "peak"]
    has_waves = bool(peak) and (
        len(peak[0].claims) > 1
        or "above a tenth" in peak[-1].sentence
        or (len(peak) > 1 and peak[0].claims[0].observed > events.n_events / 10)
    )
    clock_name = written.name if written else words.clock_name(events.axis)
    cycles = of_cycles(fit, events, clues, clock_name, as_written) if events.n_events else []
    seasons_are_told = any("yearly cycle" in statement.sentence for statement in cycles)
    said += of_the_level(clues, periods, has_waves, seasons_are_told) + cycles
    said += of_special_days(fit, clues.special) + of_covariates(fit, clues)
    if fit.triggering and events.n_events > 1:
        said += bunching.of_triggering(fit, fit.triggering)
    elif clues.dispersion > 1 and not clues.shared_times:
        said.append(bunching.of_overdispersion(clues.dispersion))
    return said + (bunching.of_shared_times(events) if clues.shared_times else [])


def by_topic(statements: list[Statement]) -> dict[str, str]:
    topics = dict.fromkeys(statement.topic for statement in statements)
    return {t: " ".join(said.sentence for said in statements if said.topic == t) for t in topics}


def in_brief(statements: list[Statement]) -> list[Statement]:
    """Those that the prose has room for. Each topic first keeps one sentence, if it can."""
    kept = [said for said in statements if said.topic not in NOT_IN_THE_PROSE]
    for fewest in (1, 0):
        for topic in LEAST_NEEDED:
            spare = [said for said in kept if said.topic == topic][fewest:]
            while spare and sum(len(said.sentence.split()) for said in kept) > MOST_WORDS:
                kept.remove(spare.pop())
    return kept


def _on_their_own_clocks(events: Events, written: WrittenClock | None) -> Events | None:
    """For times from many zones: each moved to when the events' clock showed what its own did."""
    record = events.record
    if written is None or written.leads is None or record.points is None:
        return None
    times = record.points[:, 0] + written.leads * (clock.UNITS["minute"] / events.axis.tick)
    week = events.axis.span("week", "week")
    if record.length > week:  # which keeps the hour and the weekday of a time that fell outside
        times = np.where(
            times < 0, times + week, np.where(times > record.length, times - week, times)
        )
    return with_times(events, np.sort(times.clip(0, record.length)))
