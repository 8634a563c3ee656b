"""Simulate the cascades of a self-exciting process, for a forecast or for a new window.

All that the past contributes at time t is one *state* for each exponential of the kernel,

    Sₖ(t) = Σᵢ exp(α (Mᵢ − M₀)) exp(−sₖ (t − tᵢ))

and the triggered rate is Σₖ aₖ Sₖ. New magnitudes follow Gutenberg and Richter's law, with a
density proportional to exp(−β M). Since a cascade can grow without end, its size is capped.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.custom_steps.triggering import cascades
from pymc_intensity.custom_steps.triggering.cascades import (
    CAP,
    COUNT,
    INTEGRAL,
    RATE,
    STERILE,
    Cascade,
)
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import Exposure, merge_edges, midpoints
from pymc_intensity.events.time import rounding
from pymc_intensity.events.time.replicates import Replicates
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.projection import future_of
from pymc_intensity.models.special_curves import Cascading, Simulated
from pymc_intensity.models.triggering.conditional import ConditionalRate

# A cascade is capped at so many events,
LEAST_CAP = 10_000
# plus so many times the usual number. Both are judgements.
CAP_FACTOR = 20
# The steps to which magnitudes are commonly rounded, from the coarsest.
MAGNITUDE_STEPS = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01)
# A step is accepted if this share of the magnitudes lie on its lattice. It is a judgement.
LEAST_SHARE_ON_LATTICE = 0.8
NO_EVENTS = np.zeros((2, 0))
# The variables that a forecast adds to the draws.
CASCADE_VARIABLES = ("cascade_states", "cascade_laws", "cascade_seeds", "cascade_masses")


def _lattice(magnitudes: Array) -> tuple[float, float]:
    """Return the lowest level and the step of the coarsest lattice that holds most magnitudes."""
    levels, counts = np.unique(magnitudes.round(5), return_counts=True)  # as single precision has
    if len(levels) < 2:
        return (float(levels[0]) if len(levels) else 0.0), 1.0
    commonest, finest = levels[counts.argmax()], float(np.diff(levels).min())
    for step in (step for step in MAGNITUDE_STEPS if step > 1.01 * finest):
        on_lattice = ~rounding.off_lattice(np.append(commonest, levels), step)[1:]
        if (
            on_lattice.sum() > 2
            and counts[on_lattice].sum() >= LEAST_SHARE_ON_LATTICE * counts.sum()
        ):
            return float(levels[on_lattice][0]), step
    return float(levels[0]), finest


def _laws(curve: ConditionalRate, slopes: Array, usual: Array, rng: np.random.Generator) -> Array:
    """Draw the law of new magnitudes, and return it with the cascade's limits, a row for each draw.

    On the magnitudes' lattice, Gutenberg and Richter's law is geometric, so its parameter has a
    beta posterior. `usual` is the number of events from which the cap is set.
    """
    lowest, step = _lattice(curve.fitted)
    steps = np.round((curve.fitted - lowest) / step).clip(0).sum()
    stops = rng.beta(len(curve.fitted) + 1, steps + 1, len(slopes))
    betas = -np.log1p(-stops) / step if steps else np.inf
    columns = slopes, betas, step, np.inf, np.round(LEAST_CAP + CAP_FACTOR * usual), lowest
    return np.column_stack(np.broadcast_arrays(*columns))


def _states(curve: ConditionalRate, draws: Draws, chosen: Array, now: float) -> Array:
    """Return the states Sₖ that the `chosen` events leave at the time `now`, by (draw, term)."""
    (_, rates, slopes), lags = curve.terms(draws), now - curve.times[chosen]
    magnitudes, states = curve.magnitudes[chosen], np.zeros(rates.shape)
    for part in np.array_split(np.arange(len(lags)), len(lags) * len(slopes) // 2_000_000 + 1):
        logs = np.outer(slopes, magnitudes[part])
        if curve.response.omori:
            states += np.exp(logs) @ np.exp(-np.outer(lags[part], rates[0]))
        else:
            states += np.exp(logs - rates * lags[part]).sum(axis=1, keepdims=True)
    return states


def _seeds(rng: np.random.Generator, draws: int) -> Array:
    return rng.integers(1, 2**63, (draws, 4))


@dataclass(frozen=True, eq=False)
class Cascades(Curve, Cascading):
    """A self-exciting curve's future. Each draw has a seed, from which its cascade is drawn anew.

    `past` is the fitted curve, with its background carried on. The background is even between
    `edges`, on which the exposure has the values `exposure`.
    """

    past: ConditionalRate
    edges: Array
    exposure: Array

    @classmethod
    def after(
        cls, curve: ConditionalRate, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Self, Draws]:
        """Return the future of a fitted curve, and its draws.

        Each draw continues one of the replicates that were watched to the end, or all of them if
        `outlook.pooled`.
        """
        start, size = outlook.start, len(next(iter(draws.values())))
        background, ahead = future_of(curve.background, draws, outlook, rng)
        reach = curve.response.reach + outlook.end - start
        past = replace(curve, members=[background], settings=curve.settings | {"reach": reach})
        ahead = {name: {**draws, **ahead}[name] for name in past.variables}
        exposure = outlook.exposure or Exposure(np.array([start, outlook.end]), np.ones(1))
        steps = () if background.jumps is None else (background.jumps,)
        edges = merge_edges(outlook.edges, exposure.edges, *steps, tolerance=1e-9 * outlook.end)
        values = exposure.at(midpoints(edges))
        masses = background.integrals(ahead, (edges,)) * values
        watched = np.flatnonzero(curve.windows[:, 1] >= start * (1 - 1e-9))
        states, replicate_of_draw = (
            0 * past.terms(ahead)[0],
            rng.choice(watched if len(watched) else [0], size),
        )
        for k in watched:
            rows = (replicate_of_draw == k) | outlook.pooled
            if rows.any():
                row_draws = {name: v[rows] for name, v in ahead.items()}
                states[rows] += _states(past, row_draws, curve.owners == k, start)
        usual = len(curve.times) * (outlook.end - start) / start + np.median(masses.sum(axis=1))
        laws = _laws(curve, past.terms(ahead)[2], usual, rng)
        added = dict(zip(CASCADE_VARIABLES, (states, laws, _seeds(rng, size), masses), strict=True))
        return cls(past, edges, values), ahead | added

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.past.variables, *CASCADE_VARIABLES)

    def given(self, events: Events) -> Curve:
        return self.past.given(events)

    def _run(self, draws: Draws, queries: Array) -> tuple[Array, Array]:
        """Simulate each draw's cascade, and return its state at the times `queries`.

        That is its triggered rate, integral and count, in the queries' order. The second array has
        the time at which each draw was capped.
        """
        order, (heights, rates, _) = np.argsort(queries), self.past.terms(draws)
        states, laws, seeds, masses = (draws[name] for name in CASCADE_VARIABLES)
        cascade = Cascade(heights, rates, states, laws, seeds, masses, self.edges)
        answers, _, capped = cascades.run(cascade, queries[order], NO_EVENTS)
        return answers[..., np.argsort(order)], capped

    def _per_exposure(self, times: Array) -> Array:
        return 1 / np.maximum(Exposure(self.edges, self.exposure).at(times), 1e-30)

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        background, times = np.exp(self.past.background.log_intensity(draws, points)), points[:, 0]
        with np.errstate(divide="ignore"):
            return np.log(
                background + self._run(draws, times)[0][:, RATE] * self._per_exposure(times)
            )

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        """Return the integrals between `edges`, which must include the exposure's changes."""
        triggered = np.diff(self._run(draws, edges[0])[0][:, INTEGRAL]).clip(0)
        background = self.past.background.integrals(draws, edges)
        return background + triggered * self._per_exposure(midpoints(edges[0]))

    def drawn_counts(
        self, draws: Draws, edges: Array, expected: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the cascades' counts between `edges`, and whether each draw was capped.

        After its cap, a draw's events follow the rate that is left, and trigger no more.
        """
        answers, capped = self._run(draws, edges)
        later = np.clip((edges[1:] - capped[:, None]) / np.diff(edges), 0, 1)
        counts = np.diff(answers[:, COUNT]).astype(np.int64)
        rest = np.where(later < 1, np.maximum(expected - counts, 0) * (later > 0), expected)
        return counts + draw_counts(rng, rest, None), np.isfinite(capped)

    def chance_from(self, draws: Draws, magnitude: float) -> tuple[Array, Array]:
        """Return by draw the chance of an event this large, and whether the cap was reached.

        Until the first such event, only smaller ones trigger. Given those, a share q of the rate
        makes large events, so the chance of none is exp(−q ∫ λ).
        """
        assert self.past.threshold is not None
        laws = draws["cascade_laws"].copy()
        step, lowest = laws[0, cascades.STEP], laws[0, cascades.LOWEST]
        steps = np.ceil((magnitude - self.past.threshold - lowest) / step - 1e-3)
        laws[:, STERILE] = lowest + (steps - 0.5) * step
        answers, capped = self._run({**draws, "cascade_laws": laws}, self.edges[-1:])
        expected = answers[:, INTEGRAL, 0] + draws["cascade_masses"].sum(axis=1)
        share = np.exp(-laws[:, cascades.BETA] * step * steps) if steps > 0 else 1.0
        return -np.expm1(-share * expected), np.isfinite(capped)


def simulated(
    curve: ConditionalRate, draw: Draws, edges: Array, rng: np.random.Generator
) -> Simulated:
    """Simulate each replicate's window anew, following any events before the window.

    The background is taken as constant between `edges`.
    """
    (heights, rates, slopes), middles = curve.terms(draw), midpoints(edges)
    watched = Replicates(curve.owners, curve.windows).watched(middles)
    masses = curve.background.integrals(draw, (edges,))
    masses *= Exposure(curve.exposure_edges, curve.exposure).at(middles) / watched
    states = _states(curve, draw, np.arange(curve.earlier), 0.0)
    laws = _laws(curve, slopes, np.array(len(curve.times) / len(curve.windows)), rng)
    parts, capped, events = [], False, np.empty((2, int(laws[0, CAP])))
    for k, (start, end) in enumerate(curve.windows):
        steps = np.flatnonzero((middles > start) & (middles < end))
        if len(steps):
            span = masses[:, steps], edges[steps[0] : steps[-1] + 2]
            cascade = Cascade(heights, rates, states, laws, _seeds(rng, 1), *span)
            _, (number,), (when,) = cascades.run(cascade, np.zeros(0), events)
            parts.append(np.vstack([events[:, :number], np.full(number, k)]))
            capped |= bool(np.isfinite(when))
    table = np.hstack(parts)
    times, magnitudes, owners = table[:, np.argsort(table[0])]
    marks = None if curve.threshold is None else (curve.threshold + magnitudes).round(9)
    return Simulated(times, marks, owners.astype(int), capped)
