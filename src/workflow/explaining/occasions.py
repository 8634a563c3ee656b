"""Holidays, days of the month and unusual days, in sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.time import holidays
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, Totals
from pymc_intensity.workflow.explaining.special_days import LAST, Days, SpecialDays
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.episodes import Episode

CALENDAR, UNUSUAL = "calendar", "unusual"
MOST_DAYS, MOST_EPISODES = 3, 4
FAR_APART = 1.3  # a ratio


def _compared(
    fit: Fit, days: Days, chosen: Array, others: Array, dispersion: float
) -> Claim | None:
    """None if either kind of day has no events."""
    groups = np.where(chosen, 0, np.where(others, 1, -1))
    totals = Totals.of(fit, days.pieces, groups, 2, dispersion)
    return totals.ratio(0, 1) if totals.counts.all() else None


def _a_week_away(days: Days, chosen: Array, is_holiday: Array) -> Array:
    dates = days.dates[chosen & (days.pieces.exposure > 0)]
    return (
        days.dates.isin(dates.shift(7, "D")) | days.dates.isin(dates.shift(-7, "D"))
    ) & ~is_holiday


def _of_holidays(fit: Fit, special: SpecialDays, days: Days, dispersion: float) -> list[Statement]:
    assert special.place is not None
    names, place = days.holiday_names(special.place), holidays.name_of(special.place)
    is_holiday = (names != "") & (days.pieces.exposure > 0)
    said = [] if special.was_named else [Statement(CALENDAR, f"The calendar of {place} fits best.")]
    subject = f"the public holidays of {place}" if special.was_named else "its public holidays"
    if not is_holiday.any():
        return [Statement(CALENDAR, f"None of {subject} was observed.")]
    if not days.pieces.counts[is_holiday].any():
        return [
            *said,
            Statement(CALENDAR, f"On {subject} there are no events.", [Claim.counted(0)]),
        ]
    whole = _compared(
        fit, days, is_holiday, _a_week_away(days, is_holiday, names != ""), dispersion
    )
    if whole is None:
        return said
    comparison = "that on the same weekdays a week before and after"
    sentence = f"On {subject} the rate is {whole.text(' times')} {comparison}."
    said.append(Statement(CALENDAR, sentence, [whole]))
    common, named = days.ratio(is_holiday), sorted(set(names[is_holiday]))
    name = max(named, key=lambda own: abs(np.log(days.ratio(names == own))))
    own = _compared(
        fit, days, names == name, _a_week_away(days, names == name, names != ""), dispersion
    )
    is_far = abs(np.log(days.ratio(names == name) / common)) > np.log(FAR_APART)
    if own and is_far and (own.lower > whole.upper or own.upper < whole.lower):
        said.append(Statement(CALENDAR, f"On {name} it is {own.text(' times')} that.", [own]))
    return said


def _ordinal(day: int) -> str:
    if day == LAST:
        return "last day"
    return f"{day}{'th' if 10 < day < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(day % 10, 'th')}"


def of_special_days(fit: Fit, special: SpecialDays, dispersion: float) -> list[Statement]:
    if (days := special.days) is None:
        return []
    said = _of_holidays(fit, special, days, dispersion) if special.place else []
    for day in special.of_month[:MOST_DAYS]:
        chosen, subject = days.of_the_month(day), f"On the {_ordinal(day)} of each month"
        if claim := _compared(fit, days, chosen, ~chosen, dispersion):
            sentence = f"{subject} the rate is {claim.text(' times')} that on the other days."
            said.append(Statement(CALENDAR, sentence, [claim]))
        elif not days.pieces.counts[chosen].any():
            said.append(Statement(CALENDAR, f"{subject} there are no events.", [Claim.counted(0)]))
        else:
            said.append(Statement(CALENDAR, f"{subject} come all the events.", []))
    return said


def most_unusual(episodes: Sequence[Episode], story: Sequence[Statement]) -> list[Episode]:
    """Those that the story has not told already, with the clearest first."""
    told = [
        claim.span
        for said in story
        for claim in said.claims
        if claim.span and len(said.claims) == 1
    ]

    def is_told(episode: Episode) -> bool:
        slack = (episode.end - episode.start) / 4
        return any(abs(a - episode.start) + abs(b - episode.end) <= slack for a, b in told)

    return sorted(
        (own for own in episodes if not is_told(own)), key=lambda episode: episode.p_value
    )


def of_episodes(fit: Fit, episodes: Sequence[Episode]) -> list[Statement]:
    said: list[Statement] = []
    for episode in episodes[:MOST_EPISODES]:
        span = episode.start, episode.end
        expected = Claim.expected(episode.law, span)
        kind = "high" if episode.count > expected.estimate else "low"
        beside = "against" if said else "where the rest of the record suggests"
        sentence = (
            f"The count was unusually {kind} {words.stretch(fit.events.axis, *span)}: "
            f"{episode.count:,}, {beside} {expected.text()}."
        )
        said.append(Statement(UNUSUAL, sentence, [Claim.counted(episode.count, span), expected]))
    if more := len(episodes[MOST_EPISODES:]):
        noun = "day or stretch was" if more == 1 else "days or stretches were"
        said.append(Statement(UNUSUAL, f"Less clearly, {more} further {noun} unusual too."))
    return said


def of_series_episodes(fit: Fit, found: Mapping[int, Sequence[Episode]]) -> list[Statement]:
    """In a panel: the most glaring one of each of a few series."""
    assert fit.many is not None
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
        of_peak, peak = _of_its_peak(fit, s, episode) if kind == "high" else ("", [])
        named = [replace(claim, series=name) for claim in (*claims, *peak)]
        said.append(Statement("unusual series", sentence + of_peak, named))
    return said


def _of_its_peak(fit: Fit, s: int, episode: Episode) -> tuple[str, list[Claim]]:
    """The one interval that holds most of a longer episode's events, if there is one."""
    assert fit.many is not None
    edges, middles = fit.many.jumps, midpoints(fit.many.jumps)
    counts = fit.many.cells[0][s] * ((middles > episode.start) & (middles < episode.end))
    step, count = int(counts.argmax()), int(counts.max())
    if np.count_nonzero(counts) < 2 or not episode.count / 2 < count < episode.count:
        return "", []
    span = float(edges[step]), float(edges[step + 1])
    when = words.stretch(fit.events.axis, *span)
    return f" Of those, {count:,} came {when}.", [Claim.counted(count, span)]
