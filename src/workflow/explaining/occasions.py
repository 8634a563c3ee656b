"""Holidays, days of the month and unusual days, in sentences."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import locate, midpoints
from pymc_intensity.events.time import holidays
from pymc_intensity.models.periods import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement
from pymc_intensity.workflow.explaining.special_days import LAST, Days, SpecialDays
from pymc_intensity.workflow.explaining.typical import typical_ratio
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces
from pymc_intensity.workflow.surprises.episodes import Episode, known_exposure

CALENDAR, UNUSUAL = "calendar", "unusual"
MOST_DAYS, MOST_EPISODES = 3, 2  # that are told
DATE = "%d %B"
LONG_EPISODE = 0.03  # of the record
NOTABLE = 1.15  # the least ratio of an episode that is told: a judgement


def _typical(fit: Fit | None, days: Days, chosen: Array, ordinary: Array) -> Claim | None:
    """The chosen days' rate over that of the `ordinary` ones a week before and after.

    Without a `fit`, the rows alone decide.
    """
    pieces, places = days.pieces, np.flatnonzero(chosen)

    def by_side(values: Array) -> Array:
        padded = np.pad(values * ordinary, 7)
        return np.column_stack([values[places], padded[places] + padded[places + 14]])

    counts, exposure = by_side(pieces.counts), by_side(pieces.exposure)
    is_seen = (exposure > 0).all(axis=1)
    if not is_seen.any():
        return None
    means = counts + 0.5 if fit is None else by_side(known_exposure(fit, pieces))
    fitted = means[is_seen] / exposure[is_seen]
    return typical_ratio(counts, exposure, float(np.median(fitted[:, 0] / fitted[:, 1])))


def _of_holidays(fit: Fit, special: SpecialDays, days: Days) -> list[Statement]:
    assert special.place is not None
    names, place = days.holiday_names(special.place), holidays.name_of(special.place)
    is_holiday, subject = (names != "") & (days.pieces.exposure > 0), f"public holidays of {place}"
    if not is_holiday.any():
        return [Statement(CALENDAR, f"None of the {subject} was observed.")]
    if not days.pieces.counts[is_holiday].any():
        return [Statement(CALENDAR, f"On the {subject} there are no events.", [Claim.counted(0)])]
    if (claim := _typical(fit, days, is_holiday, names == "")) is None:
        return [Statement(CALENDAR, f"The {subject} show no clear effect.")] * special.was_named
    sentence = f"On the {subject} the rate is typically {claim.text(' times')} the usual."
    return [Statement(CALENDAR, sentence, [claim])]


def _ordinal(day: int) -> str:
    if day == LAST:
        return "last day"
    return f"{day}{'th' if 10 < day < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(day % 10, 'th')}"


def of_special_days(fit: Fit, special: SpecialDays) -> list[Statement]:
    if (days := special.days) is None:
        return []
    said = _of_holidays(fit, special, days) if special.place else []
    for day in special.of_month[:MOST_DAYS]:
        chosen, subject = days.of_the_month(day), f"On the {_ordinal(day)} of each month"
        if not days.pieces.counts[chosen].any():
            said.append(Statement(CALENDAR, f"{subject} there are no events.", [Claim.counted(0)]))
        elif not days.pieces.counts[~chosen].any():
            said.append(Statement(CALENDAR, f"{subject} come all the events.", []))
        elif claim := _typical(fit, days, chosen, ~chosen):
            sentence = f"{subject} the rate is typically {claim.text(' times')} the usual."
            said.append(Statement(CALENDAR, sentence, [claim]))
    return said


def stands_out(fit: Fit, episode: Episode) -> bool:
    """Whether it is large enough to matter, and the rows on each side of it bear it out.

    The calm before a storm is low only beside a level that the storm has raised.
    """
    record, length = fit.events.record, episode.end - episode.start
    if abs(episode.log_ratio) < np.log(NOTABLE):
        return False
    reach = max(length, min(7 * length, record.length / 20))
    cuts = [0, episode.start - reach, episode.start, episode.end, episode.end + reach, np.inf]
    times = record.interval_starts(np.clip(cuts, 0, record.length))
    pieces = Pieces(fit.events, record.snap(times))
    exposure = known_exposure(fit, pieces)
    logs = np.log((pieces.counts + 0.5) / np.where(exposure > 0, exposure, np.nan))
    own = int(locate(pieces.edges, np.array([episode.start + length / 2]))[0])
    sides = np.array([logs[k] for k in (own - 1, own + 1) if 0 <= k < len(logs)])
    sides = sides[np.isfinite(sides)]
    if not len(sides) or (own == 0 and episode.log_ratio < 0):
        return False
    is_level = np.ptp(sides) < abs(episode.log_ratio)
    return bool(is_level and ((logs[own] - sides) / episode.log_ratio > 0.5).all())


def _of_a_yearly_day(
    fit: Fit, episodes: Sequence[Episode]
) -> tuple[list[Statement], list[Episode]]:
    """The date that most brief episodes share, if it recurs, and the episodes that are left."""
    axis = fit.events.axis
    if not axis.dated or finest_time(fit.events) > 1.1 * (day := axis.span("day", "day")):
        return [], list(episodes)
    brief = [e for e in episodes if e.end - e.start < (MOST_DAYS + 0.1) * day]
    dates = {
        e: set(axis.labels(np.arange(e.start + day / 2, e.end, day)).strftime(DATE)) for e in brief
    }
    years = Counter(date for some in dates.values() for date in sorted(some))
    if max(years.values(), default=0) < max(2, fit.events.record.length / day / 365 / 2):
        return [], list(episodes)
    days, date = Days(Pieces.of(fit.events, "1D")), years.most_common(1)[0][0]
    chosen = np.asarray(days.dates.strftime(DATE) == date)
    is_festive = np.asarray(days.dates.strftime("%m%d").isin(["1224", "1225", "1231", "0101"]))
    claim = _typical(None, days, chosen, ~(chosen | is_festive))
    if claim is None or chosen.sum() < 3:
        return [], list(episodes)
    subject = f"On {date.lstrip('0')} of each year"
    sentence = f"{subject} the rate is typically {claim.text(' times')} the usual."
    said, left = _of_a_yearly_day(fit, [e for e in episodes if date not in dates.get(e, ())])
    return [Statement(CALENDAR, sentence, [claim]), *said], left


def of_episodes(
    fit: Fit, episodes: Sequence[Episode], told: Sequence[Statement]
) -> list[Statement]:
    """Days that are unusual every year, and the most glaring episodes that are not `told` yet."""
    said, episodes = _of_a_yearly_day(fit, episodes)
    axis, record = fit.events.axis, fit.events.record
    a_month = axis.span("month", "32D") if axis.dated else np.inf
    spans = {
        topic: [claim.span for s in told if s.topic == topic for claim in s.claims if claim.span]
        for topic in ("peak", "changes")
    }

    silences = [c.span for s in told for c in s.claims if c.span and c.observed == 0]

    def is_told(e: Episode) -> bool:
        """As a silence, as the peak with its flanks, or as a change of the level."""
        if any(a < (e.start + e.end) / 2 < b for a, b in silences):
            return True
        length = e.end - e.start
        is_peak = any(e.start <= a < e.end and b - a < 0.99 * length for a, b in spans["peak"])
        return is_peak or any(e.start - length / 4 <= a < e.end for a, _ in spans["changes"][1:])

    untold = sorted((e for e in episodes if not is_told(e)), key=lambda e: -e.size)
    for episode in sorted(untold[:MOST_EPISODES], key=lambda e: e.start):
        span = episode.start, episode.end
        usual = Claim.expected(episode.law, span)
        against = f"about {words.number(usual.estimate, 2)} expected"
        # The fit's level follows a long episode part of the way, so the rows are the fairer base.
        before = np.array([2 * episode.start - episode.end, episode.start])
        if np.ptp(span) > min(LONG_EPISODE * record.length, a_month) and before[0] >= 0:
            pieces = Pieces(fit.events, record.snap(np.array([0, *before, record.length])))
            if pieces.exposure[-2] > 0.97 * record.exposure_between(np.array(span))[0]:
                usual = Claim.counted(int(pieces.counts[-2]), tuple(before))
                against = f"{usual.observed:,} in as long a time just before"
        sentence = (
            f"The count was unusually {'high' if episode.log_ratio > 0 else 'low'} "
            f"{words.stretch(fit.events.axis, *span)}: {episode.count:,}, against {against}."
        )
        said.append(Statement(UNUSUAL, sentence, [Claim.counted(episode.count, span), usual]))
    return said


def of_series_episodes(fit: Fit, found: Mapping[int, Sequence[Episode]]) -> list[Statement]:
    """In a panel: the most glaring one of each of a few series."""
    clearest = {s: max(episodes, key=lambda e: e.size) for s, episodes in found.items()}
    said = []
    for s in sorted(clearest, key=lambda s: -clearest[s].size)[:MOST_DAYS]:
        episode, name = clearest[s], fit.many.names[s]
        span = episode.start, episode.end
        claims = Claim.counted(episode.count, span), Claim.expected(episode.law, span)
        kind = "high" if episode.count > claims[1].estimate else "low"
        sentence = (
            f"Beside the other series, the count of {name} was unusually {kind} "
            f"{words.stretch(fit.events.axis, *span)}: {episode.count:,}, "
            f"against {claims[1].text()}."
        )
        sentence += "" if episode.count else " It may not have been reported then."
        of_peak, peak = _of_its_peak(fit, s, episode) if kind == "high" else ("", [])
        named = [replace(claim, series=name) for claim in (*claims, *peak)]
        said.append(Statement("unusual series", sentence + of_peak, named))
    return said


def _of_its_peak(fit: Fit, s: int, episode: Episode) -> tuple[str, list[Claim]]:
    """The one interval that holds most of a longer episode's events, if there is one."""
    edges, middles = fit.many.jumps, midpoints(fit.many.jumps)
    counts = fit.many.cells[0][s] * ((middles > episode.start) & (middles < episode.end))
    step, count = int(counts.argmax()), int(counts.max())
    if np.count_nonzero(counts) < 2 or not episode.count / 2 < count < episode.count:
        return "", []
    span = float(edges[step]), float(edges[step + 1])
    when = words.stretch(fit.events.axis, *span)
    return f" Of those, {count:,} came {when}.", [Claim.counted(count, span)]
