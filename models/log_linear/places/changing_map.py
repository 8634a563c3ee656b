"""Add to an additive model in time a map that shares its events out among places.

    log λ(t, s) = terms in time + rasters(s) + lasting(s) + log hotspot(s) + change(t, s)
                  + season(t, s) + daytime(t, s) − log Z(t)

Z(t) makes the map integrate to 1 at every time, so the terms in time are those of the region's
total. The fields are Matérn, and the change fades as an Ornstein–Uhlenbeck process, as in Brix and
Diggle (2001). Where the data show that heaps of events come and go, a hotspot may be drawn anew for
the second half of the record, and again for the future.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.custom_steps.log_linear.places.problem import Fields
from pymc_intensity.events import Events, checks
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.log_linear.expressions import (
    NAME,
    VALUE,
    Expression,
    text_of,
    uses_calendar,
)
from pymc_intensity.models.log_linear.formula import Terms, terms_of
from pymc_intensity.models.log_linear.heaps import are_renewed
from pymc_intensity.models.log_linear.places.curve import SpaceTime, located_events
from pymc_intensity.models.log_linear.places.maps import (
    check_options,
    chosen_bins,
    field_graph,
    square_grid,
)
from pymc_intensity.models.log_linear.places.place_map import BOXES_A_SIDE, PlaceMap
from pymc_intensity.models.log_linear.places.shares import STEMS, Shares
from pymc_intensity.models.log_linear.places.spans import PARTS, Spans
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.priors import usual_prior

# The settings below are judgements.
# A box has the square of so many pixels: the first number, or from `MANY_EVENTS` on the second.
PIXELS_A_BOX_SIDE = (2, 4)
MANY_EVENTS = 300
# By default the map has a period for so many events, and at most so many periods.
EVENTS_PER_PERIOD = 12
USUAL_PERIODS = 24
# The most periods that a user may ask for, whose draws take gigabytes.
MOST_PERIODS = 200


def _names_in(expression: Expression) -> set[str]:
    kind, *parts = expression
    return (
        {parts[0]}
        if kind == NAME
        else set()
        if kind == VALUE
        else set().union(*map(_names_in, parts))
    )


def _split_formula(events: Events, covariates: str | Sequence[str] | None) -> tuple[Terms, Terms]:
    """Return the formula's terms in time, and those in space."""
    assert events._places is not None
    in_time, rasters = (
        e._covariates.names if e._covariates else [] for e in (events, events._places)
    )
    spatial, formulas = {*rasters, "x", "y"} - set(in_time), (list[Any](), list[Any]())
    for term in terms_of(covariates, [*in_time, *rasters]):
        names = set().union(*map(_names_in, term))
        if unknown := names - spatial - set(in_time):
            known = ", ".join(map(repr, [*in_time, *rasters])) or "none"
            raise ValueError(
                f"The model needs the covariate {min(unknown)!r}, and those given in covariates= "
                f"are: {known}."
            )
        if names & spatial and (names - spatial or any(map(uses_calendar, term))):
            raise ValueError(
                f"The term {':'.join(map(text_of, term))} joins a raster with something in time. "
                "Each term must be of one kind; the map's change has a field of its own."
            )
        formulas[bool(names & spatial)].append(term)
    return formulas


def _cycles(structure: Structure, given: object) -> list[str]:
    """Return the cycles by which the map may differ: by default, those that the total has."""
    usual = [cycle for cycle in PARTS if cycle in (period.name for period in structure.periods)]
    if given is None:
        return usual
    cycles = [given] if isinstance(given, str) else list(given) if np.iterable(given) else [given]
    if any(cycle not in usual for cycle in cycles):
        raise ValueError(
            "The cycles in map_options must be 'year' or 'day', and among the model's cycles. "
            f"Here that leaves {usual}, and not {given!r}."
        )
    return [cycle for cycle in usual if cycle in cycles]


class ChangingMap(PlaceMap):
    """The part of the model that says where each event falls, given its time."""

    def __init__(
        self,
        builder: Builder,
        structure: Structure,
        covariates: str | Sequence[str] | None,
        priors: Mapping[str, Prior],
        options: Mapping[str, Any],
    ) -> None:
        events = builder.events
        assert events._places is not None
        super().__init__(builder, events._places, priors)
        check_options(options, ("bins", "periods", "cycles", "renewal"))
        self.formula_in_time, formula = _split_formula(events, covariates)
        record, cycles = events.record, _cycles(structure, options.get("cycles"))
        finer = PIXELS_A_BOX_SIDE[record.n_events >= MANY_EVENTS]
        usual_bins = [finer * size for size in square_grid(self.pattern, BOXES_A_SIDE)]
        usual = int(np.clip(record.n_events // EVENTS_PER_PERIOD, 1, USUAL_PERIODS))
        number = checks.positive_integer(
            "map_options: periods", options.get("periods", usual), MOST_PERIODS
        )
        bins = chosen_bins(options.get("bins"), usual_bins)
        if bins == [1, 1]:  # which has nothing that could change
            number, cycles = 1, []
        spans = Spans.of(
            events.axis, record.snap(np.linspace(0, record.length, number + 1)), cycles, record
        )
        self._lay_out(self.pattern.record, bins, formula, spans, cycles)
        times, points = located_events(events)
        self.shares = self._with_eras(times, points, options.get("renewal"))
        self.settings = {
            "map_bins": self.shares.lasting.bins,
            "map_periods": self.shares.numbers_of_layers[0],
            "map_cycles": self.shares.cycles,
            "map_renewal": self.shares.n_eras > 1,
        }
        if builder.seen is not builder.record:
            is_seen = builder.seen.exposure.at(times, builder.seen.tolerance[0]) > 0
            times, points = times[is_seen], points[is_seen]
        cells = builder.seen.cell_of(times[:, None])
        self.terms = sum_by(self._add_variables(times, points), cells, len(builder.seen.cells))

    def _with_eras(self, times: Array, points: Array, renewal: object) -> Shares:
        """Return the layout with a second era of hotspots, if the user or the data call for one."""
        shares, periods = self.shares, self.shares.spans.periods
        if renewal not in (None, True, False):
            raise ValueError(f"map_options: renewal must be True, False or None, not {renewal!r}.")
        if renewal and not len(shares.changing):
            raise ValueError("map_options: renewal needs a map of two periods or more.")
        second = (len(periods) - 1) // 2
        if renewal is None and len(shares.changing):
            is_late = shares.spans.layers_at(times)[0] >= second
            renewal = are_renewed(
                shares.pixels[shares.site_of(points)], is_late, shares.lasting.bins
            )
        return replace(shares, era_starts=[0, second]) if renewal else shares

    def _add_departures(self) -> list[Tensor]:
        return [self._add_change(), *map(self._add_cycle, PARTS)]

    def _add_change(self) -> Tensor:
        """Add the field that drifts and fades, and return it by (period, box)."""
        waves, periods, model = self.shares.changing, self.shares.spans.periods, self.builder.model
        if not len(waves):
            return self._absent()
        scales = self.amplitude("change_amplitude", 0.5) * self.spreads("change", waves, 1.0)
        # A short record cannot show how soon a change fades, and then takes it to last a while.
        time = self.hyperparameter("change_time", usual_prior(pm.LogNormal, np.log(periods[-1]), 1))
        noise = Noise("change", periods, False)
        model.add_coord("period", np.arange(len(periods) - 1))
        weights = model.register_rv(
            noise.prior(scales, time), "change_weights", dims=("change_wave", "period")
        )
        self.state.append(weights)
        names = "change_range", "change_smoothness", "change_time"
        self.fields.append(
            Fields(waves, ["change_amplitude"] * len(noise.gaps), *names, noise.gaps)
        )
        return field_graph(waves, weights.T, len(noise.gaps))

    def _add_cycle(self, cycle: str) -> Tensor:
        """Add a field for each part of the year or of the day, and return them by (part, box)."""
        waves, stem, parts = self.shares.cyclic, STEMS[cycle], PARTS[cycle]
        if cycle not in self.shares.cycles:
            return self._absent()
        spreads = self.amplitude(f"{stem}_amplitude", 0.3) * self.spreads(stem, waves, 1.0)
        with self.builder.model as model:
            model.add_coord(stem, parts)
            weights = pm.Normal(f"{stem}_weights", 0, spreads, dims=(stem, f"{stem}_wave"))
        self.state.append(weights)
        amplitudes = [f"{stem}_amplitude"] * len(parts)
        self.fields.append(Fields(waves, amplitudes, f"{stem}_range", f"{stem}_smoothness"))
        return field_graph(waves, weights, len(parts))

    def curve(self, rest: Curve) -> Curve:
        return SpaceTime([rest], shares=self.shares).given_places(self.builder.events)
