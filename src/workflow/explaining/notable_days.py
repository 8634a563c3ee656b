"""Put holidays, days of the month and unusual stretches into sentences."""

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

CALENDAR = "calendar"
UNUSUAL = "unusual"
# The most days of the month or series, and the most unusual stretches, that get a sentence.
MOST_DAYS = 3
MOST_EPISODES = 2
DATE = "%d %B"
# A stretch of this share of the record is compared with the time before it, and not with the fit.
LONG_EPISODE = 0.03
# The least ratio of a stretch's count to the expected one that is told. A judgement.
NOTABLE = 1.15


def _typical(fit: Fit | None, days: Days, chosen: Array, ordinary: Array) -> Claim | None:
    """Return the chosen days' typical rate over that of `ordinary` ones a week before and after.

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


def _describe_holidays(fit: Fit, special: SpecialDays, days: Days) -> list[Statement]:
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


def describe_special_days(fit: Fit, special: SpecialDays) -> list[Statement]:
    """State the effects of the holidays, and of the days of the month that stand out."""
    if (days := special.days) is None:
        return []
    statements = _describe_holidays(fit, special, days) if special.place else []
    for day in special.of_month[:MOST_DAYS]:
        chosen, subject = days.of_the_month(day), f"On the {_ordinal(day)} of each month"
        if not days.pieces.counts[chosen].any():
            statements.append(
                Statement(CALENDAR, f"{subject} there are no events.", [Claim.counted(0)])
            )
        elif not days.pieces.counts[~chosen].any():
            statements.append(Statement(CALENDAR, f"{subject} come all the events.", []))
        elif claim := _typical(fit, days, chosen, ~chosen):
            sentence = f"{subject} the rate is typically {claim.text(' times')} the usual."
            statements.append(Statement(CALENDAR, sentence, [claim]))
    return statements


def stands_out(fit: Fit, episode: Episode) -> bool:
    """Say whether an episode is large enough to matter, and the rows beside it bear it out.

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
    middle = int(locate(pieces.edges, np.array([episode.start + length / 2]))[0])
    sides = np.array([logs[k] for k in (middle - 1, middle + 1) if 0 <= k < len(logs)])
    sides = sides[np.isfinite(sides)]
    if not len(sides) or (middle == 0 and episode.log_ratio < 0):
        return False
    is_level = np.ptp(sides) < abs(episode.log_ratio)
    return bool(is_level and ((logs[middle] - sides) / episode.log_ratio > 0.5).all())


def _describe_yearly_days(
    fit: Fit, episodes: Sequence[Episode]
) -> tuple[list[Statement], list[Episode]]:
    """State the dates that are unusual in most years, and return the episodes that are left."""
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
    statements, remaining = _describe_yearly_days(
        fit, [e for e in episodes if date not in dates.get(e, ())]
    )
    return [Statement(CALENDAR, sentence, [claim]), *statements], remaining


def describe_episodes(
    fit: Fit, episodes: Sequence[Episode], told: Sequence[Statement]
) -> list[Statement]:
    """State the days that are unusual every year, and the most glaring episodes not `told` yet."""
    statements, episodes = _describe_yearly_days(fit, episodes)
    axis, record = fit.events.axis, fit.events.record
    a_month = axis.span("month", "32D") if axis.dated else np.inf
    spans = {
        topic: [claim.span for s in told if s.topic == topic for claim in s.claims if claim.span]
        for topic in ("peak", "changes")
    }

    silences = [c.span for s in told for c in s.claims if c.span and c.observed == 0]

    def is_told(episode: Episode) -> bool:
        """Say whether it is told as a silence, as the peak with its flanks, or as a change of
        level.
        """
        if any(start < (episode.start + episode.end) / 2 < end for start, end in silences):
            return True
        length = episode.end - episode.start
        is_peak = any(
            episode.start <= start < episode.end and end - start < 0.99 * length
            for start, end in spans["peak"]
        )
        return is_peak or any(
            episode.start - length / 4 <= start < episode.end for start, _ in spans["changes"][1:]
        )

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
        statements.append(Statement(UNUSUAL, sentence, [Claim.counted(episode.count, span), usual]))
    return statements


def describe_series_episodes(
    fit: Fit, by_series: Mapping[int, Sequence[Episode]]
) -> list[Statement]:
    """State the most glaring episode of each of a few series of a panel."""
    clearest = {s: max(episodes, key=lambda e: e.size) for s, episodes in by_series.items()}
    statements = []
    for s in sorted(clearest, key=lambda s: -clearest[s].size)[:MOST_DAYS]:
        episode, name = clearest[s], fit.panel_rates.names[s]
        span = episode.start, episode.end
        claims = Claim.counted(episode.count, span), Claim.expected(episode.law, span)
        kind = "high" if episode.count > claims[1].estimate else "low"
        sentence = (
            f"Beside the other series, the count of {name} was unusually {kind} "
            f"{words.stretch(fit.events.axis, *span)}: {episode.count:,}, "
            f"against {claims[1].text()}."
        )
        sentence += "" if episode.count else " It may not have been reported then."
        of_peak, peak = _describe_episode_peak(fit, s, episode) if kind == "high" else ("", [])
        named = [replace(claim, series=name) for claim in (*claims, *peak)]
        statements.append(Statement("unusual series", sentence + of_peak, named))
    return statements


def _describe_episode_peak(fit: Fit, s: int, episode: Episode) -> tuple[str, list[Claim]]:
    """Name the one interval that holds most of a longer episode's events, if there is one."""
    edges, middles = fit.panel_rates.jumps, midpoints(fit.panel_rates.jumps)
    counts = fit.panel_rates.cells[0][s] * ((middles > episode.start) & (middles < episode.end))
    step, count = int(counts.argmax()), int(counts.max())
    if np.count_nonzero(counts) < 2 or not episode.count / 2 < count < episode.count:
        return "", []
    span = float(edges[step]), float(edges[step + 1])
    when = words.stretch(fit.events.axis, *span)
    return f" Of those, {count:,} came {when}.", [Claim.counted(count, span)]
