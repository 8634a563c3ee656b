"""Forecast a panel's series jointly, so that sums over them have the right intervals."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr

from pymc_intensity._types import Array, Length, Time
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.events import Panel
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.memory import check_memory
from pymc_intensity.events.panels.by_series import Rows, amounts_by_series, covariates_by_series
from pymc_intensity.events.storage.exposure import Exposure, locate, merge_edges, midpoints
from pymc_intensity.workflow import words
from pymc_intensity.workflow.fit import Fit, check_size
from pymc_intensity.workflow.summaries.horizon import (
    NO_EXPOSURE,
    Horizon,
    expected_between,
    warn_of_extrapolation,
)

Read = TypeVar("Read")
# At its peak, a forecast holds this many arrays of the size of its rates.
WORKING_COPIES = 4


class PanelFuture:
    """The future rates of a panel's series, by (draw, series, step between the `edges`).

    `tables` and `exposures` have each series's future covariates and exposure.
    """

    def __init__(
        self,
        fit: Fit,
        horizon: Horizon,
        tables: list[Covariates | None],
        exposures: list[Exposure],
        rng: np.random.Generator,
    ) -> None:
        self.fit, self.panel_rates, self.horizon, self.exposures = (
            fit,
            fit.panel_rates,
            horizon,
            exposures,
        )
        draws, outlook = fit.draws(), horizon.outlook(tables, None, False)
        self.edges = self.panel_rates.future_edges(outlook)
        numbers = len(next(iter(draws.values()))) * len(tables) * len(self.edges)
        advice = "Look less far ahead, or thin the draws."
        check_size(3 * numbers, advice)
        check_memory(8 * WORKING_COPIES * numbers, advice)
        self.rates = self.panel_rates.future_rates(draws, outlook, tables, rng)
        self.overdispersions = self.panel_rates.overdispersions(draws)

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
        """Draw the future from the user's arguments to `forecast`."""
        horizon, panel = Horizon(fit.events, until, every), fit.panel_rates.panel
        tables, exposures = future_inputs(horizon, panel, covariates, exposure)
        warn_of_extrapolation(fit, [events._covariates for events in panel.values()], tables)
        return cls(fit, horizon, tables, exposures, rng)

    def expected_of(self, s: int, edges: Array) -> Array:
        """Return one series's expected counts, by (draw, interval)."""

        def integrals(cuts: Array) -> Array:
            steps = merge_edges(cuts, self.edges, tolerance=0.0)
            masses = self.rates[:, s, locate(self.edges, midpoints(steps))] * np.diff(steps)
            return np.add.reduceat(masses, steps.searchsorted(cuts[:-1]), axis=1)

        tolerance = float(self.horizon.axis.tolerance[0])
        return expected_between(integrals, self.exposures[s], edges, tolerance)

    def expected(self, edges: Array) -> Array:
        """Return all the expected counts, by (draw, series, interval)."""
        expected = np.empty((*self.rates.shape[:2], len(edges) - 1))
        for s in range(len(self.exposures)):
            expected[:, s] = self.expected_of(s, edges)
        return expected

    def overdispersion_of(self, s: int) -> Array | None:
        """Return one series's overdispersion by draw, or None for Poisson counts."""
        return None if self.overdispersions is None else self.overdispersions[:, s]

    def counts_of(self, s: int, edges: Array, rng: np.random.Generator) -> Array:
        """Draw one series's counts, by (draw, interval)."""
        return draw_counts(rng, self.expected_of(s, edges), self.overdispersion_of(s))

    def counts(self, expected: Array, rng: np.random.Generator) -> Array:
        """Draw counts around the `expected` ones, by (draw, series, interval)."""
        counts = np.empty(expected.shape, np.int64)
        for s in range(expected.shape[1]):
            counts[:, s] = draw_counts(rng, expected[:, s], self.overdispersion_of(s))
        return counts

    def total(self, counts: Array) -> Array:
        """Sum the counts of the series that have not ended, by (draw, interval)."""
        return counts.sum(axis=1, where=~self.panel_rates.panel._presence.has_ended[:, None])

    def predicted(self, rng: np.random.Generator) -> xr.Dataset:
        """Draw the counts, and return the data set that `forecast` gives."""
        fit, horizon = self.fit, self.horizon
        edges, times = horizon.edges(horizon.every), midpoints(self.edges)
        expected = self.expected(edges)
        counts = self.counts(expected, rng)
        result = horizon.labelled(
            fit, edges, times, self.rates, expected, counts, series=self.panel_rates.names
        )
        totals = self.total(counts)
        result["total_count"] = fit.labelled(totals.sum(axis=-1), "total_count")
        result["total_counts"] = fit.labelled(totals, "total_counts", ("interval",))
        result.coords["ended"] = "series", self.panel_rates.panel._presence.has_ended
        return result.assign_attrs(note=" ".join(total_assumes(self.panel_rates.panel)))


def ended_in_words(panel: Panel) -> str | None:
    """Return a sentence on the series that a forecast's total leaves out, if there are any."""
    ended = [str(name) for name, gone in zip(panel, panel._presence.has_ended, strict=True) if gone]
    if not ended:
        return None
    verb = "has" if len(ended) == 1 else "have"
    return f"The total leaves out {words.some(ended)}, which {verb} ended."


def silent_start_in_words(panel: Panel) -> str | None:
    """Return a sentence on the series that rose from a long run of zeros, if there are any."""
    starts_silent = panel._presence.is_silent[:, 0]
    silent = [str(name) for s, name in enumerate(panel) if starts_silent[s]]
    if not silent:
        return None
    return (
        f"The fit takes the zeros before the first events of {words.some(silent)} as real, which "
        "widens the forecast. If that was the time before an opening, fit panel.trim()."
    )


def total_assumes(panel: Panel) -> list[str]:
    """Return sentences on what a forecast's total takes for granted about who will be open."""
    sentences = [ended_in_words(panel), silent_start_in_words(panel)]
    if (panel._presence.has_gaps & ~panel._presence.has_ended).any():
        sentences.append("It takes the series to be open throughout, although some have had gaps.")
    return [sentence for sentence in sentences if sentence]


def future_inputs(
    horizon: Horizon, panel: Panel, covariates: Any, exposure: Any
) -> tuple[list[Covariates | None], list[Exposure]]:
    """Return each series's future covariates and exposure, from the user's arguments.

    What never changed within a series stays as it was. So does all of one that has ended, if
    nothing is given for it.
    """
    names, has_ended = list(panel), panel._presence.has_ended
    rows = Rows(
        horizon.numbers_of_rows,
        start=np.inf if horizon.axis.dated else horizon.axis.lower[0] + horizon.start,
        optional=[name for name, gone in zip(names, has_ended, strict=True) if gone],
    )
    if exposure is None and panel.axis.exposed:
        raise ValueError(NO_EXPOSURE)
    amounts = amounts_by_series("exposure", exposure, names, rows)
    frames = covariates_by_series(covariates, names, rows)
    for s in np.flatnonzero(has_ended):
        events = panel._aligned[s]
        if amounts[s] is None and panel.axis.exposed:
            values = events.record.exposure.values
            amounts[s] = float(values[values > 0][-1])
        if frames[s] is None and covariates is not None and events._covariates is not None:
            frames[s] = events._covariates.frame(filled=True).iloc[-1].to_dict()
    exposures = _each(horizon.exposure_from, amounts, names)
    past = [events._covariates for events in panel.values()]
    tables = _with_constants(horizon, _each(horizon.covariates_from, frames, names), past)
    return tables, [given for given in exposures if given is not None]


def _each(read: Callable[[Any], Read], given: list[Any], names: list[Any]) -> list[Read]:
    """Apply `read` to what was given for each series. One value for all of them is read once."""
    if all(value is given[0] for value in given):
        return [read(given[0])] * len(given)
    values = []
    for name, value in zip(names, given, strict=True):
        try:
            values.append(read(value))
        except ValueError as error:
            raise ValueError(f"In the series {name!r}, {error}") from None
    return values


def _with_constants(
    horizon: Horizon, tables: list[Covariates | None], past: list[Covariates | None]
) -> list[Covariates | None]:
    """Add to the future's tables the covariates that never changed within any series."""
    frames = [table.frame(filled=True) for table in past if table is not None]
    every = frames[0] if frames else ()
    constant = [name for name in every if all(frame[name].nunique() == 1 for frame in frames)]
    if not constant:
        return tables
    window, joined = (np.array([horizon.start, horizon.end]),), list[Covariates | None]()
    for table, frame in zip(tables, frames, strict=True):
        rows = table.frame() if table else frame.iloc[:1, :0]
        lacking = [name for name in constant if name not in rows]
        held = frame[lacking].iloc[np.zeros(len(rows), int)].reset_index(drop=True)
        joined.append(Covariates.of(table.edges if table else window, rows.join(held)))
    return joined
