"""The joint future of a panel's series."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr

from pymc_intensity._types import Array, Length, Time
from pymc_intensity.custom_steps.negative_binomial import draw_counts
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.panels.by_series import amounts_by_series, covariates_by_series
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.workflow.fit import Fit, check_size
from pymc_intensity.workflow.summaries.horizon import (
    NO_EXPOSURE,
    Horizon,
    expected_between,
    warn_of_extrapolation,
)

Read = TypeVar("Read")


class PanelFuture:
    """`rates` is by (draw, series, step between the `edges`). The lists are by series."""

    def __init__(
        self,
        fit: Fit,
        horizon: Horizon,
        tables: list[Covariates | None],
        exposures: list[Exposure],
        rng: np.random.Generator,
    ) -> None:
        assert fit.many is not None
        self.fit, self.many, self.horizon, self.exposures = fit, fit.many, horizon, exposures
        draws, outlook = fit.draws(), horizon.outlook(tables, None, False)
        self.edges = self.many.future_edges(outlook)
        numbers = len(next(iter(draws.values()))) * len(tables) * len(self.edges)
        check_size(3 * numbers, "Look less far ahead, or thin the draws.")
        self.rates = self.many.future_rates(draws, outlook, tables, rng)
        self.overdispersions = self.many.overdispersions(draws)

    @classmethod
    def given(
        cls,
        fit: Fit,
        until: Time,
        rng: np.random.Generator,
        every: Length | None = None,
        covariates: Any = None,
        exposure: Any = None,
    ) -> Self:
        """From the user's arguments. What never changed within a series stays as it was."""
        assert fit.many is not None
        horizon, names = Horizon(fit.events, until, every), fit.many.names
        horizon.edges(every)
        given = amounts_by_series("exposure", exposure, names)
        exposures = [own for own in _each(horizon.exposure_from, given, names) if own is not None]
        if not exposures:
            raise ValueError(NO_EXPOSURE)
        past = [events._covariates for events in fit.many.panel.values()]
        tables = _each(horizon.covariates_from, covariates_by_series(covariates, names), names)
        warn_of_extrapolation(fit, past, tables)
        return cls(fit, horizon, _with_constants(horizon, tables, past), exposures, rng)

    def expected_of(self, s: int, edges: Array) -> Array:
        """By (draw, interval)."""

        def integrals(cuts: Array) -> Array:
            steps = merge_edges(cuts, self.edges, tolerance=0.0)
            masses = self.rates[:, s, locate(self.edges, midpoints(steps))] * np.diff(steps)
            return np.add.reduceat(masses, steps.searchsorted(cuts[:-1]), axis=1)

        tolerance = float(self.horizon.axis.tolerance[0])
        return expected_between(integrals, self.exposures[s], edges, tolerance)

    def expected(self, edges: Array) -> Array:
        """By (draw, series, interval)."""
        return np.stack([self.expected_of(s, edges) for s in range(len(self.exposures))], axis=1)

    def counts_of(self, s: int, edges: Array, rng: np.random.Generator) -> Array:
        own = None if self.overdispersions is None else self.overdispersions[:, s]
        return draw_counts(rng, self.expected_of(s, edges), own)

    def counts(self, expected: Array, rng: np.random.Generator) -> Array:
        own = None if self.overdispersions is None else self.overdispersions.ravel()
        drawn = draw_counts(rng, expected.reshape(-1, expected.shape[-1]), own)
        return drawn.reshape(expected.shape)

    def predicted(self, rng: np.random.Generator) -> xr.Dataset:
        labels, edges = self.horizon.axis.labels, self.horizon.edges(self.horizon.every)
        expected = self.expected(edges)
        counts = self.counts(expected, rng)
        parts: dict[str, tuple[tuple[str, ...], Array]] = {
            "intensity": (("series", "time"), self.rates),
            "expected_count": (("series",), expected.sum(axis=-1)),
            "count": (("series",), counts.sum(axis=-1)),
            "expected_counts": (("series", "interval"), expected),
            "counts": (("series", "interval"), counts),
        }
        spans = {"interval": labels(edges[:-1]), "interval_end": ("interval", labels(edges[1:]))}
        times = labels(midpoints(self.edges))
        return self.fit.dataset(parts, series=self.many.names, time=times, **spans)


def _each(read: Callable[[Any], Read], given: list[Any], names: list[Any]) -> list[Read]:
    """One value for all the series is read once."""
    if all(own is given[0] for own in given):
        return [read(given[0])] * len(given)
    found = []
    for name, own in zip(names, given, strict=True):
        try:
            found.append(read(own))
        except ValueError as error:
            raise ValueError(f"In the series {name!r}, {error}") from None
    return found


def _with_constants(
    horizon: Horizon, tables: list[Covariates | None], past: list[Covariates | None]
) -> list[Covariates | None]:
    frames = [own.frame(filled=True) for own in past if own is not None]
    given = tables[0].names if tables[0] else []
    names = [name for name in (frames[0] if frames else ()) if name not in given]
    constant = [name for name in names if all(own[name].nunique() == 1 for own in frames)]
    if not constant:
        return tables
    window, joined = (np.array([horizon.start, horizon.end]),), list[Covariates | None]()
    for table, frame in zip(tables, frames, strict=True):
        rows = table.frame() if table else frame.iloc[:1, :0]
        held = frame[constant].iloc[np.zeros(len(rows), int)].reset_index(drop=True)
        joined.append(Covariates.of(table.edges if table else window, rows.join(held)))
    return joined
