"""A fit in a few plain sentences, each resting on claims."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity.events import Events
from pymc_intensity.events.time import clock
from pymc_intensity.events.time.written_clock import WrittenClock
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining import bunching
from pymc_intensity.workflow.explaining.claims import Statement
from pymc_intensity.workflow.explaining.clues import Clues, clues_in
from pymc_intensity.workflow.explaining.influences import of_covariates
from pymc_intensity.workflow.explaining.occasions import of_special_days
from pymc_intensity.workflow.explaining.places import of_space
from pymc_intensity.workflow.explaining.rhythms import of_cycles
from pymc_intensity.workflow.explaining.story import Story, pieces_of
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.episodes import Episode


def statements_of(
    fit: Fit, clues: Clues, written: WrittenClock | None = None, episodes: Sequence[Episode] = ()
) -> list[Statement]:
    """The whole rate first, and then what lies behind it."""
    events = fit.events
    if events.ndim > 1:
        return of_space(fit, clues) + of_covariates(fit, clues)
    clock_name = written.name if written else words.clock_name(events.axis)
    if as_written := _on_their_own_clocks(events, written):
        more = [cycle for cycle in clues_in(as_written).cycles if cycle in ("day", "week")]
        clues = replace(clues, cycles=[*clues.cycles, *more])
    cycles = of_cycles(fit, clues, clock_name, as_written)
    named = set(map(str, cycles))
    pieces = pieces_of(fit, "day" in named)
    said = Story(fit, clues, pieces, named, episodes).statements()
    said += [statement for statements in cycles.values() for statement in statements]
    said += of_special_days(fit, clues.special, clues.dispersion)
    said += of_covariates(fit, clues)
    if fit.triggering:
        said += bunching.of_triggering(fit, fit.triggering) if events.n_events > 1 else []
    elif clues.dispersion > 1 and not clues.shared_times:
        said += bunching.of_overdispersion(fit, pieces, named)
    return said + (bunching.of_shared_times(fit) if clues.shared_times else [])


def by_topic(statements: list[Statement]) -> dict[str, str]:
    topics = dict.fromkeys(statement.topic for statement in statements)
    return {t: " ".join(own.sentence for own in statements if own.topic == t) for t in topics}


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
    points = np.sort(times.clip(0, record.length))[:, None]
    return Events._assemble(
        events.axis, replace(record, points=points, breaks=None, counts=None, step=0.0)
    )
