"""Add to an additive model in time a map that shares its events out among places.

    log λ(t, s) = terms in time + rasters(s) + lasting(s) + log hotspot(s) + change(t, s)
                  + season(t, s) + daytime(t, s) − log Z(t)

Z(t) makes the map integrate to 1 at every time, so the terms in time are those of the region's
total. The fields are Matérn, and the change fades as an Ornstein–Uhlenbeck process, as in Brix and
Diggle (2001). A hotspot is a gamma factor of one pixel. It takes up the events that share an address
or a centroid, which would otherwise make every field rough. Where the data show that such heaps come
and go, a hotspot may be drawn anew for the second half of the record, and again for the future.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.custom_steps.places.problem import Fields, PlaceCounts
from pymc_intensity.custom_steps.places.waves import Waves
from pymc_intensity.events import Events, checks
from pymc_intensity.events.space.rasters import COARSEN
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import box_edges, locate_box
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
from pymc_intensity.models.log_linear.mesh import Pixels
from pymc_intensity.models.log_linear.places.curve import SpaceTime, located_events
from pymc_intensity.models.log_linear.places.maps import (
    Maps,
    check_options,
    chosen_bins,
    field_graph,
    square_grid,
)
from pymc_intensity.models.log_linear.places.shares import STEMS, Shares
from pymc_intensity.models.log_linear.places.spans import PARTS, Spans
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.structure import Structure
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.log_linear.variables import Variables
from pymc_intensity.models.priors import usual_prior

# The settings below are judgements.
# The change and the cycles are constant on about the square of so many boxes.
BOXES_A_SIDE = 32
# A box has the square of so many pixels: the first number, or from `MANY_EVENTS` on the second.
PIXELS_A_BOX_SIDE = (2, 4)
MANY_EVENTS = 300
# The numbers of waves of the lasting field, of the change, and of each cycle.
LASTING_WAVES = 1000
CHANGING_WAVES = 200
CYCLIC_WAVES = 100
# By default the map has a period for so many events, and at most so many periods.
EVENTS_PER_PERIOD = 12
USUAL_PERIODS = 24
MOST_PERIODS = 200
# The most sites that rasters may cut the map into, since every gradient visits each.
MOST_SITES = 300_000


class RasterVariables(Variables):
    """The variables of the rasters' terms, which have other names than those of the terms in time."""

    effects_name, effects_dimension = "map_effects", "map_effect"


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


class ChangingMap(Maps):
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
        self.formula_left, formula = _split_formula(events, covariates)
        self.shares = self._layout(formula, _cycles(structure, options.get("cycles")), options)
        times, points = located_events(events)
        self.shares = self._with_eras(times, points, options.get("renewal"))
        self.settings = {
            "map_bins": self.shares.lasting.bins,
            "map_periods": self.shares.numbers_of_layers[0],
            "map_cycles": self.shares.cycles,
            "map_renewal": self.shares.n_eras > 1,
        }
        logs, departures = self._add_lasting(), [self._add_change(), *map(self._add_cycle, PARTS)]
        logs = logs + self._add_hotspots()
        if builder.seen is not builder.record:
            is_seen = builder.seen.exposure.at(times, builder.seen.tolerance[0]) > 0
            times, points = times[is_seen], points[is_seen]
        sites, classes = self.shares.site_of(points), self.shares.classes_at(times)
        self.data = self._counts(sites, classes)
        at_events = self._log_densities(logs, departures, sites, classes)
        self.terms = sum_by(
            at_events, builder.seen.cell_of(times[:, None]), len(builder.seen.cells)
        )

    def _layout(self, formula: Terms, cycles: list[str], options: Mapping[str, Any]) -> Shares:
        """Choose the grids and the periods, and add the variables of the rasters' terms."""
        record, pattern, in_time = self.pattern.record, self.pattern, self.builder.record
        boxes, finer = (
            square_grid(pattern, BOXES_A_SIDE),
            PIXELS_A_BOX_SIDE[record.n_events >= MANY_EVENTS],
        )
        bins = chosen_bins(options.get("bins"), [finer * size for size in boxes])
        boxes, edges = np.minimum(boxes, bins).tolist(), box_edges(record.lengths, bins)
        usual = int(np.clip(record.n_events // EVENTS_PER_PERIOD, 1, USUAL_PERIODS))
        number = checks.positive_integer(
            "map_options: periods", options.get("periods", usual), MOST_PERIODS
        )
        periods = in_time.snap(np.linspace(0, in_time.length, number + 1))
        if formula and pattern._covariates:
            edges = refined(edges, pattern._covariates.edges)
        mesh = Pixels(edges, record.tolerance)
        checks.within_limit(
            "The number of the rasters' pixels", len(mesh.middles), MOST_SITES, COARSEN
        )
        weights = np.outer(*map(np.diff, edges)).ravel() * record.shares(edges)
        sites = mesh.sites(pattern)
        assert sites.observed is not None
        self.sites, self.rasters = np.flatnonzero(sites.observed), self._add_rasters(formula, sites)
        pixels = locate_box(box_edges(record.lengths, bins), mesh.middles[self.sites], np.zeros(2))
        return Shares(
            edges,
            weights,
            np.isin(np.arange(bins[0] * bins[1]), pixels),
            Waves(bins, self.lengths, LASTING_WAVES),
            Waves(boxes, self.lengths, CHANGING_WAVES if len(periods) > 2 else 0),
            Waves(boxes, self.lengths, CYCLIC_WAVES),
            cycles if boxes != [1, 1] else [],
            Spans.of(self.builder.events.axis, periods, cycles, in_time),
            self.rasters and self.rasters.log_rate,
            self.builder.fixed,
        )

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

    def _add_rasters(self, formula: Terms, sites: Any) -> Variables | None:
        if not (terms := regression_terms(formula, sites) if formula else []):
            return None
        labels = [label for term in terms for label in term.coefficient_labels]
        labels += [":".join(map(text_of, term)) for term in formula]
        if given := [label for label in labels if label in self.priors_left]:
            raise ValueError(
                f"priors has {given[0]!r}, and in a map that changes, a raster's coefficient takes "
                "no prior. To fix its effect, give that as the events' exposure."
            )
        names = [f"{term.stem}_{role}" for term in terms for role in term.hyperpriors]
        priors = {name: self.priors_left.pop(name) for name in names if name in self.priors_left}
        variables = RasterVariables(self.builder, 0.0, sites, priors)
        variables.add(terms)
        variables.finish()
        self.hyper |= variables.hyper
        self.state += variables.state
        return variables

    def _add_lasting(self) -> Tensor:
        """Add the lasting field, and return it with the rasters' effects, by observed site."""
        waves, logs, effects = self.shares.lasting, pt.zeros(len(self.sites)), []
        if self.rasters is not None:
            logs += self.rasters.log_rate.graph(self.rasters.weights, self.sites)
            effects = [block for block in self.rasters.blocks().values() if block is not None]
        self.fields.append(
            Fields(waves, ["map_amplitude"], "map_range", "map_smoothness", effects=effects)
        )
        if not len(waves):
            return logs
        spreads = self.amplitude("map_amplitude", 1.0) * self.spreads("map", waves, 0.5)
        with self.builder.model:
            self.state.append(weights := pm.Normal("map_weights", 0, spreads, dims="map_wave"))
        return (
            logs
            + field_graph(waves, weights[None], 1)[0, pt.constant(self.shares.pixels[self.sites])]
        )

    def _absent(self) -> Tensor:
        """Stand in for a field of departures that the model does not have."""
        self.fields.append(Fields(Waves(self.shares.changing.bins, self.lengths, 0), [""]))
        return pt.zeros((1, self.shares.changing.pixels))

    def _add_change(self) -> Tensor:
        """Add the field that drifts and fades, and return it by (period, box)."""
        waves, periods, model = self.shares.changing, self.shares.spans.periods, self.builder.model
        if not len(waves):
            return self._absent()
        scales = self.amplitude("change_amplitude", 0.5) * self.spreads("change", waves, 1.0)
        time = self.hyperparameter(
            "change_time", usual_prior(pm.LogNormal, np.log(periods[-1] / 3), 1)
        )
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

    def _add_hotspots(self) -> Tensor:
        """Add each pixel's own factor, and return its logarithm by (era, observed site)."""
        shares, model = self.shares, self.builder.model
        shape = 1 / self.hyperparameter("hotspot_variance", usual_prior(pm.Exponential, 1.0))
        model.add_coords(
            {"era": range(shares.n_eras), "pixel": np.flatnonzero(shares.with_hotspot)}
        )
        with model:
            self.state.append(hotspots := pm.Gamma("hotspots", shape, shape, dims=("era", "pixel")))
        if shares.n_eras > 1:
            time = self.hyperparameter(
                "hotspot_time", usual_prior(pm.LogNormal, np.log(4 * shares.era_gap), 1.5)
            )
            with model:
                renewed = pm.Bernoulli(
                    "hotspots_renewed", -pt.expm1(-shares.era_gap / time), dims="pixel"
                )
            self.state.append(renewed)
            hotspots = pt.stack([hotspots[0], pt.switch(renewed, hotspots[1], hotspots[0])])
        return pt.log(hotspots)[:, pt.constant(shares.owners[self.sites])]

    def _log_densities(
        self, logs: Tensor, departures: list[Tensor], sites: Array, classes: Array
    ) -> Tensor:
        """Return the log-density of each event's place, from `logs` by (era, observed site)."""
        shares, (change, season, daytime), observed = self.shares, departures, self.sites
        boxes, eras = shares.changing.pixels, shares.class_eras
        by_era = shares.weights[observed] * pt.exp(logs)
        masses = pt.stack(
            [sum_by(by_era[era], shares.boxes[observed], boxes) for era in range(shares.n_eras)]
        )
        by_class = (change[:, None, None] + season[:, None] + daytime).reshape((-1, boxes))
        log_totals = pt.log(pt.sum(pt.exp(by_class) * masses[pt.constant(eras)], axis=1))
        of_sites = logs.ravel()[
            pt.constant(eras[classes] * len(observed) + observed.searchsorted(sites))
        ]
        of_classes = by_class.ravel()[pt.constant(classes * boxes + shares.boxes[sites])]
        return of_sites + of_classes - log_totals[pt.constant(classes)]

    def _counts(self, sites: Array, classes: Array) -> PlaceCounts:
        """Count the events as the kernel reads them."""
        shares, observed, sizes = self.shares, self.sites, self.shares.numbers_of_layers
        firsts, boxes = np.cumsum([0, *sizes[:-1]]), shares.changing.pixels
        layers = np.transpose(np.unravel_index(classes, sizes)) + firsts
        by_layer = np.bincount(
            (layers * boxes + shares.boxes[sites, None]).ravel(), minlength=sum(sizes) * boxes
        )
        _, examples, class_counts = np.unique(classes, return_index=True, return_counts=True)
        hotspot_boxes = np.zeros(shares.with_hotspot.sum(), int)
        hotspot_boxes[shares.owners[observed]] = shares.boxes[observed]
        eras, era_counts = shares.class_eras[classes], np.zeros((shares.n_eras, len(hotspot_boxes)))
        np.add.at(era_counts, (eras, shares.owners[sites]), 1)
        return PlaceCounts(
            design=shares.rasters.design(observed)
            if shares.rasters
            else np.zeros((0, len(observed))),
            pixels=shares.pixels[observed],
            counts=np.bincount(sites, minlength=len(shares.weights))[None, observed],
            weights=shares.weights[observed],
            owners=shares.owners[observed],
            boxes=hotspot_boxes,
            layers=layers[examples],
            class_counts=class_counts,
            layer_counts=by_layer.reshape(-1, boxes),
            eras=eras[examples],
            era_counts=era_counts,
            gap=shares.era_gap,
            variance="hotspot_variance",
            time="hotspot_time",
        )

    def curve(self, rest: Curve) -> Curve:
        return SpaceTime([rest], shares=self.shares).given_places(self.builder.events)
