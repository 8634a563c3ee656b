"""The rate and the counts beyond the window's end."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Length, Seed, Time
from pymc_intensity.custom_steps.negative_binomial import draw_counts
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.checks import Array
from pymc_intensity.events.exposure import merge_edges
from pymc_intensity.events.folding import Folding
from pymc_intensity.workflow.fit import Fit

POINTS, PER_PERIOD, MOST_POINTS, MAX_INTERVALS = 201, 48, 2001, 10_000


class Future:
    """A fit's curve from the end of its events on to `until`, as offsets on the longer `axis`."""

    def __init__(self, fit: Fit, until: Time, rng: np.random.Generator) -> None:
        own = fit.events.axis
        if own.ndim > 1:
            raise ValueError("A forecast needs a fit in time, and this one is in space.")
        past = own.source or own
        end = past.numbers("until", until)
        if end.shape != (1,) or not end[0] > past.upper[0]:
            raise ValueError(f"until must be one time after the window, {past.window_text}.")
        self.axis: Axis = replace(past, upper=(float(end[0]),))
        self.start, self.end = float(past.lengths[0]), float(self.axis.lengths[0])
        self.fit, self.folding = fit, Folding.like(own, self.axis) if own.folded else None
        if self.folding is None:
            try:
                curve, draws = fit.curve.continued(fit.draws(), self.start, self.end, rng)
            except NotImplementedError as reason:
                raise ValueError(
                    f"{fit.name} cannot forecast. {reason} Use markov_modulated, epidemic or "
                    "gamma_chain, or fold the events if they repeat."
                ) from None
            groups = {
                name: fit.labelled(v, name, tuple(f"{name}_{k}" for k in range(v.ndim - 1)))
                for name, v in draws.items()
            }
            self.fit = replace(
                fit, curve=curve, result=_compat.make_result({"posterior": xr.Dataset(groups)})
            )

    def times(self) -> Array:
        laps = (self.end - self.start) / self.folding.period if self.folding else 0
        return np.linspace(
            self.start, self.end, int(np.clip(PER_PERIOD * laps, POINTS - 1, MOST_POINTS - 1)) + 1
        )

    def intensity(self, times: Array) -> Array:
        at = self.folding.phases(self.folding.unwrapped(times)) if self.folding else times
        return self.fit.intensity(at[:, None])

    def integrals(self, edges: Array) -> Array:
        if self.folding is None:
            return self.fit.integrals((edges,))
        folding, period = self.folding, self.folding.period
        cuts = merge_edges(edges, folding.changes, tolerance=folding.tolerance)
        wall = np.array([folding.unwrapped(cuts[:-1]), folding.unwrapped(cuts[1:], side=-1)])
        phases = folding.phases(wall)
        knots = np.union1d(phases, [0, period])
        running = np.pad(self.fit.integrals((knots,)).cumsum(axis=1), [(0, 0), (1, 0)])
        laps = np.diff(np.round((wall - phases) / period), axis=0)
        low, high = np.searchsorted(knots, phases)
        pieces = np.maximum(laps * running[:, -1:] + running[:, high] - running[:, low], 0)
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)

    def edges(self, every: Length | None) -> Array:
        """By default the intervals of the counts, or whole periods, or ten equal ones."""
        record, span = self.fit.events.record, self.end - self.start
        if every is not None:
            step = self.axis.span("every", every)
        elif record.is_counts and record.breaks is not None:
            step = float(np.median(np.diff(record.breaks)))
        else:
            step = record.length if self.folding and span > 1.5 * record.length else span / 10
        number = int(np.ceil(span / step - 1e-9))
        checks.positive_integer("The number of intervals in the forecast", number, MAX_INTERVALS)
        return np.append(self.start + step * np.arange(number), self.end)


def forecast(
    idata: Result, until: Time, *, every: Length | None = None, random_seed: Seed = None
) -> xr.Dataset:
    """The future of one replicate, from the window's end on.

    Parameters
    ----------
    idata : result of `sample`
        Of `markov_modulated`, `epidemic` or `gamma_chain`, or of any model on folded events.
    until : number or datetime
        For folded events too, a time as the events had before folding.
    every : number or duration
        The intervals of `counts`. By default those of the data's counts, or periods, or tenths.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    xarray.Dataset
        By chain and draw: `intensity` by time; its integral `expected_count`; a predictive
        `count`; and by interval, `expected_counts` and predictive `counts`.
    """
    fit, rng = Fit.of(idata), np.random.default_rng(random_seed)
    return predicted(Future(fit, until, rng), every, rng)


def predicted(future: Future, every: Length | None, rng: np.random.Generator) -> xr.Dataset:
    fit, labels, times, edges = future.fit, future.axis.labels, future.times(), future.edges(every)
    expected = future.integrals(edges)
    counts = draw_counts(rng, expected, fit.curve.overdispersion(fit.draws()))
    spans = {"interval": labels(edges[:-1]), "interval_end": ("interval", labels(edges[1:]))}
    parts = [
        fit.labelled(future.intensity(times), "intensity", ("time",), time=labels(times)),
        fit.labelled(expected.sum(axis=1), "expected_count"),
        fit.labelled(counts.sum(axis=1), "count"),
        fit.labelled(expected, "expected_counts", ("interval",), **spans),
        fit.labelled(counts, "counts", ("interval",), **spans),
    ]
    return xr.Dataset({part.name: part for part in parts})
