"""A fit in a few plain sentences."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_intensity.events.checks import Array
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.exposure import midpoints
from pymc_intensity.events.record import product_points
from pymc_intensity.models.curve_roles import Triggering
from pymc_intensity.workflow.explaining import words
from pymc_intensity.workflow.explaining.clues import Clues
from pymc_intensity.workflow.explaining.words import estimate, moment, rate
from pymc_intensity.workflow.fit import Fit

DRAWS, POINTS, MOST_TERMS = 400, 400, 5
ADJECTIVES = {"day": "daily", "week": "weekly", "year": "yearly"}


def narrated(fit: Fit, clues: Clues) -> dict[str, str]:
    """By topic, as `Explanation` lists them."""
    own = replace(fit, curve=fit.curve.background) if isinstance(fit.curve, Triggering) else fit
    if fit.events.ndim > 1:
        said = _of_space(fit, clues)
    else:
        said = _of_time(own, clues, "background rate" if own.curve is not fit.curve else "rate")
        said["cycles"] = _of_cycles(own, clues)
    said["covariates"] = _of_covariates(own)
    if isinstance(fit.curve, Triggering):
        said["triggering"] = _of_triggering(fit, fit.curve)
    elif clues.dispersion > 1:
        said["overdispersion"] = (
            f"Beyond that, the counts vary about {words.number(clues.dispersion, 2)} times as much "
            "as independent events would."
        )
    return {topic: text for topic, text in said.items() if text}


def _underlying(fit: Fit) -> tuple[Array, Array]:
    """Edges, and between them by draw the trend, scaled to the whole rate's mean."""
    draws, edges = fit.draws(DRAWS), np.linspace(0, fit.events.record.length, POINTS + 1)
    whole = fit.curve.integrals(draws, (edges,)) / np.diff(edges)
    parts = fit.curve.factors(draws, midpoints(edges)[:, None])
    trend = np.exp(parts["trend"] + parts.get("noise", 0) * (len(parts) == 2)) if parts else whole
    seen = fit.events.record.exposure_between(edges) > 0
    return edges, trend * (whole[:, seen].mean(axis=1) / trend[:, seen].mean(axis=1))[:, None]


def _of_time(fit: Fit, clues: Clues, subject: str) -> dict[str, str]:
    axis, (edges, trend) = fit.events.axis, _underlying(fit)
    seen = fit.events.record.exposure_between(edges) > 0
    one = fit.draws(1)
    binned = fit.curve.jumps is not None and not fit.curve.factors(one, np.zeros((1, 1)))
    # A smooth trend cannot date a change.
    if (binned or fit.curve.regimes(one)) and (
        text := _of_changes(fit, edges, trend, clues.changes, subject)
    ):
        return {"changes": text}
    parts = [own for own in np.array_split(np.flatnonzero(seen), 20) if len(own)]
    levels = np.array([trend[:, own].mean(axis=1) for own in parts])
    usual = np.median(levels, axis=1)
    high, low = usual.argmax(), usual.argmin()
    if clues.shape == "flat" or np.mean(levels[high] > levels[low]) < 0.975:
        mean = rate(trend[:, seen].mean(axis=1), axis)
        return {"level": f"The {subject} shows no clear change over time, and averages {mean}."}
    first, last, text = levels[0], levels[-1], ""
    if not axis.folded:
        rising = np.mean(last > first)
        verb = "rose" if rising > 0.975 else "fell" if rising < 0.025 else "went"
        text = f"The {subject} {verb} from {rate(first, axis)} at the start "
        text += f"to {estimate(last)} at the end. "
    turns = [
        f"{word} around {moment(axis, midpoints(edges)[parts[k]].mean())}, at {estimate(levels[k])}"
        for word, k, sign in (("highest", high, 1), ("lowest", low, -1))
        if axis.folded
        or min(np.mean(sign * (levels[k] - end) > 0) for end in (first, last)) > 0.975
    ]
    if text and verb != "went" and not turns:
        text += _of_a_steep_stretch(fit, midpoints(edges)[seen], trend[:, seen], first, last)
    opening = "It" if text else f"Within the period, the rate {per_unit(axis)}"
    return {"trend": (text + f"{opening} was {', and '.join(turns)}." * bool(turns)).strip()}


def _of_a_steep_stretch(fit: Fit, times: Array, trend: Array, first: Array, last: Array) -> str:
    """When the trend went from a fifth of its whole change to four fifths, if that was brief."""
    done = (np.median(trend, axis=0) - np.median(first)) / (np.median(last) - np.median(first))
    early, late = times[np.argmax(done > 0.2)], times[np.argmax(done > 0.8)]
    start, end = moment(fit.events.axis, early), moment(fit.events.axis, late)
    when = f"around {start}" if start == end else f"between {start} and {end}"
    brief = done.max() > 0.8 and late - early < fit.events.record.length / 3
    return f"Most of that change came {when}." if brief else ""


def _of_changes(fit: Fit, edges: Array, trend: Array, changes: list[float], subject: str) -> str:
    axis, cuts = fit.events.axis, np.clip(np.searchsorted(edges, changes), 1, POINTS - 1)
    bounds, said = np.unique([0, *cuts, POINTS]), list[str]()
    levels = [trend[:, a:b].mean(axis=1) for a, b in pairwise(bounds)]
    for k, (before, after) in enumerate(pairwise(levels), 1):
        if abs(np.mean(after > before) - 0.5) < 0.475:
            continue
        # In each draw, the one jump nearby that fits it best.
        low, high = (bounds[k - 1] + bounds[k]) // 2, (bounds[k] + bounds[k + 1] + 1) // 2
        nearer = np.sign((before - after).mean()) * (
            trend[:, low:high] - (before + after)[:, None] / 2
        )
        when = np.quantile(
            edges[low + 1 + nearer.cumsum(axis=1).argmax(axis=1)], [0.5, 0.025, 0.975]
        )
        middle, early, late = (moment(axis, time) for time in when)
        verb, span = "rose" if after.mean() > before.mean() else "fell", f" ({early} to {late})"
        start = (
            f"The {subject} {verb} suddenly from {rate(before, axis)}" if not said else f"It {verb}"
        )
        said.append(f"{start} to {estimate(after)} around {middle}{span * (early != late)}.")
    return " ".join(said)


def _of_cycles(fit: Fit, clues: Clues) -> str:
    axis, said = fit.events.axis, []
    profiles = {name: p for name, p in fit.curve.profiles(fit.draws(DRAWS)).items() if p.period}
    for cycle in clues.cycles:
        name = cycle if isinstance(cycle, str) else f"cycle_{cycle:g}"
        title = (
            f"{ADJECTIVES[name]} cycle"
            if name in ADJECTIVES
            else f"cycle of {cycle:g} {axis.unit or 'unit'}s"
        )
        if name not in profiles:
            said.append(f"The events also have a {title}, which this model has no term for.")
            continue
        values, at = profiles[name].values.mean(axis=1), profiles[name].positions
        high, low = values.mean(axis=0).argmax(), values.mean(axis=0).argmin()
        peak, trough = (words.phase(axis, name, at[k]) for k in (high, low))
        ratio = estimate(values[:, high] / values[:, low], " times")
        said.append(f"A {title} peaks {peak}, when the rate is {ratio} its lowest, {trough}.")
    return " ".join(said)


def _of_covariates(fit: Fit) -> str:
    terms = {k: v for k, v in fit.curve.coefficients(fit.draws()).items() if k != "Intercept"}
    clear = [name for name, v in terms.items() if abs(np.mean(v > 0) - 0.5) > 0.475]
    clear.sort(key=lambda name: -abs(terms[name].mean()) / terms[name].std())
    table, said = fit.events._covariates, []
    frame = table.frame() if table else {}
    for name in clear[:MOST_TERMS]:
        step, opening = 1.0, f"Where {name} holds, the rate is multiplied by"
        if name in frame and frame[name].nunique() > 2:
            step = 10 ** np.floor(np.log10(2 * frame[name].std()))
        if "[" not in name:
            opening = f"A rise of {step:g} in {name} multiplies the rate by"
        said.append(f"{opening} {estimate(np.exp(step * terms[name]))}.")
    if clear[MOST_TERMS:]:
        said.append(f"There are also clear effects of {', '.join(clear[MOST_TERMS:])}.")
    if unclear := [name for name in terms if name not in clear]:
        said.append(f"There is no clear effect of {', '.join(unclear)}.")
    return " ".join(said)


def _of_triggering(fit: Fit, curve: Triggering) -> str:
    draws, length = fit.draws(100), fit.events.record.length
    lags = length * np.geomspace(1e-12, 1, 600)
    children = curve.children(draws, lags)
    delay = np.median(lags[np.argmax(children >= children[:, -1:] / 2, axis=1)])
    share = curve.triggered()(draws).mean(axis=1)
    return (
        f"Earlier events trigger {estimate(100 * share, '%')} of the events. Each causes "
        f"{estimate(curve.branching(fit.draws()))} others on average, half of them within "
        f"{words.duration(fit.events.axis, delay)}."
    )


def _of_space(fit: Fit, clues: Clues) -> dict[str, str]:
    record, axis = fit.events.record, fit.events.axis
    points = product_points(record.grid)
    points = points[record.inside(points)] if record.inside(points).any() else record.tallies[0]
    rates = fit.intensity(points, most=DRAWS)
    mean, top = rates.mean(axis=1), rates.mean(axis=0).argmax()
    if clues.shape == "flat" and fit.events._covariates is None:
        return {"level": f"The rate shows no clear pattern, and averages {rate(mean, axis)}."}
    place = ", ".join(
        f"{round(x, 3 - int(np.log10(side))):.12g}"
        for x, side in zip(axis.places(points[[top]])[0], np.ptp(axis.window, axis=1), strict=True)
    )
    densest = np.sort(rates, axis=1)[:, -max(len(points) // 10, 1) :].sum(axis=1) / rates.sum(
        axis=1
    )
    return {
        "trend": f"The rate averages {rate(mean, axis)}. It is highest near ({place}), at "
        f"{estimate(rates[:, top] / mean, ' times')} that. The densest tenth of the window holds "
        f"{estimate(100 * densest, '%')} of the expected points."
    }
