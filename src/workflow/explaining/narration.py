"""Gather the sentences about a fit, first the facts and then the patterns, and keep them brief."""

from dataclasses import replace

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.models.special_curves import TypeShares
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining import clustering, facts
from pymc_intensity.workflow.explaining.claims import Statement
from pymc_intensity.workflow.explaining.covariates import describe_covariates
from pymc_intensity.workflow.explaining.cycles import describe_cycles, with_times
from pymc_intensity.workflow.explaining.levels import describe_level
from pymc_intensity.workflow.explaining.maps import describe_map, describe_where
from pymc_intensity.workflow.explaining.notable_days import describe_special_days
from pymc_intensity.workflow.explaining.screening import Features, features_of
from pymc_intensity.workflow.explaining.shifts import describe_shift, describe_types
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.whole_periods import WholePeriods

# With the note on the intervals, this makes at most 200 words.
MOST_WORDS = 185
# These topics stay in the claims and the report.
NOT_IN_THE_PROSE = ("overdispersion", "unexplained")
# An answer that is too long loses the last sentences of these topics, in this order.
LEAST_NEEDED = ("unusual", "triggering", "calendar", "covariates", "cycles", "peak", "total")


def statements_of(
    fit: Fit, events: Events, features: Features, written: WrittenClock | None = None
) -> list[Statement]:
    """Return all that can be said of a fit. `events` are its own, or the times counted for it."""
    if events.ndim > 1:
        of_types = describe_types(fit) if isinstance(fit.curve, TypeShares) else []
        shared = replace(fit, curve=fit.curve.shared) if isinstance(fit.curve, TypeShares) else fit
        return describe_map(fit, features) + of_types + describe_covariates(shared, features)
    if as_written := _on_their_own_clocks(events, written):
        more = [cycle for cycle in features_of(as_written).cycles if cycle in ("day", "week")]
        features = replace(features, cycles=[*features.cycles, *more])
    periods, statements = WholePeriods.of(events, "year" in features.cycles), list[Statement]()
    if not events.axis.folded and events.n_events:
        pieces = facts.peak_pieces(events)
        statements = facts.describe_total(events, periods) + facts.describe_silences(pieces)
        statements += facts.describe_peak(
            pieces, features.longest_cycle(events) > events.record.length / 100
        )
    # Where one surge or a few waves make the record, their peaks say more than averages would.
    peak = [statement for statement in statements if statement.topic == "peak"]
    has_waves = bool(peak) and (
        len(peak[0].claims) > 1
        or "above a tenth" in peak[-1].sentence
        or (len(peak) > 1 and peak[0].claims[0].observed > events.n_events / 10)
    )
    clock_name = written.name if written else words.clock_name(events.axis)
    cycles = (
        describe_cycles(fit, events, features, clock_name, as_written) if events.n_events else []
    )
    seasons_are_told = any("yearly cycle" in statement.sentence for statement in cycles)
    statements += describe_level(features, periods, has_waves, seasons_are_told) + cycles
    if fit.has_places:
        statements += describe_places(fit)
        fit = replace(fit, curve=fit.moving_map().total)
    statements += describe_special_days(fit, features.special) + describe_covariates(fit, features)
    if fit.triggering and events.n_events > 1:
        statements += clustering.describe_triggering(fit, fit.triggering)
    elif features.dispersion > 1 and not features.shared_times:
        statements.append(clustering.describe_overdispersion(features.dispersion))
    return statements + (clustering.describe_shared_times(events) if features.shared_times else [])


def describe_places(fit: Fit) -> list[Statement]:
    """State where the events of a fit with places are, and whether that has shifted."""
    return describe_where(fit.events.in_space()) + describe_shift(fit)


def by_topic(statements: list[Statement]) -> dict[str, str]:
    """Join the statements' sentences into one text for each topic."""
    topics = dict.fromkeys(statement.topic for statement in statements)
    return {
        t: " ".join(statement.sentence for statement in statements if statement.topic == t)
        for t in topics
    }


def in_brief(statements: list[Statement]) -> list[Statement]:
    """Return the statements that the prose has room for. Each topic keeps one, if it can."""
    kept = [statement for statement in statements if statement.topic not in NOT_IN_THE_PROSE]
    for fewest in (1, 0):
        for topic in LEAST_NEEDED:
            spare = [statement for statement in kept if statement.topic == topic][fewest:]
            while spare and sum(len(statement.sentence.split()) for statement in kept) > MOST_WORDS:
                kept.remove(spare.pop())
    return kept


def _on_their_own_clocks(events: Events, written: WrittenClock | None) -> Events | None:
    """Move each of the times from many zones to when the events' clock showed what its own did."""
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
