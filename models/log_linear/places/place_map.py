"""Add a map that shares events out among places: its grid, lasting field, hotspots and likelihood.

The lasting field is Matérn. A *hotspot* is a gamma factor of one pixel. It takes up the events that
share an address or a centroid, which would otherwise make every field rough.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.log_linear.places.problem import Fields, PlaceCounts
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.events import checks
from pymc_intensity.events.space.rasters import COARSEN
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import box_edges, locate_box
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import sum_by
from pymc_intensity.models.log_linear.expressions import (
    text_of,
)
from pymc_intensity.models.log_linear.formula import Terms
from pymc_intensity.models.log_linear.mesh import Pixels
from pymc_intensity.models.log_linear.places.maps import (
    Maps,
    field_graph,
    square_grid,
)
from pymc_intensity.models.log_linear.places.shares import Shares
from pymc_intensity.models.log_linear.places.spans import Spans
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.variables import Variables
from pymc_intensity.models.priors import usual_prior

# The settings below are judgements.
# What departs from the lasting map is constant on about the square of so many boxes.
BOXES_A_SIDE = 32
# The numbers of waves of the lasting field, of the change, and of each cycle.
LASTING_WAVES = 1000
CHANGING_WAVES = 200
CYCLIC_WAVES = 100
# The most sites that rasters may cut the map into, since every gradient visits each.
MOST_SITES = 300_000


class RasterVariables(Variables):
    """The variables of the rasters' terms, named apart from those of the terms in time."""

    effects_name, effects_dimension = "map_effects", "map_effect"


class PlaceMap(Maps):
    """A map of the pattern's places. A subclass calls `_lay_out`, and then `_add_variables`."""

    def _lay_out(
        self, seen: Record, bins: list[int], formula: Terms, spans: Spans, cycles: list[str]
    ) -> None:
        """Set `shares` and the observed `sites`, and add the variables of the rasters' terms.

        The map integrates to 1 over what the record `seen` observes.
        """
        pattern, record = self.pattern, self.pattern.record
        boxes = np.minimum(square_grid(pattern, BOXES_A_SIDE), bins).tolist()
        grid = edges = box_edges(record.lengths, bins)
        if self.builder.record.ndim == 2:  # whose cells lie in the plane, and must cut no site
            edges = refined(record.cells.edges, edges)
        if formula and pattern._covariates:
            edges = refined(edges, pattern._covariates.edges)
        mesh = Pixels(edges, record.tolerance)
        checks.within_limit(
            "The number of the rasters' pixels", len(mesh.middles), MOST_SITES, COARSEN
        )
        sites = mesh.sites(pattern)
        assert sites.observed is not None
        self.sites, self.rasters = np.flatnonzero(sites.observed), self._add_rasters(formula, sites)
        pixels = locate_box(grid, mesh.middles[self.sites], np.zeros(2))
        self.shares = Shares(
            edges,
            mesh.shares(seen).toarray()[:, 0],
            np.isin(np.arange(bins[0] * bins[1]), pixels),
            Waves(bins, self.lengths, LASTING_WAVES),
            Waves(boxes, self.lengths, CHANGING_WAVES if len(spans.periods) > 2 else 0),
            Waves(boxes, self.lengths, CYCLIC_WAVES),
            cycles,
            spans,
            None if self.rasters is None else self.rasters.log_rate,
            self.builder.fixed,
        )

    def _add_variables(self, times: Array, points: Array) -> Tensor:
        """Add the fields and the hotspots, and return the log-density of each of these events."""
        logs, departures = self._add_lasting(), self._add_departures()
        self.site_logs = logs + self._add_hotspots()
        sites, classes = self.shares.site_of(points), self.shares.classes_at(times)
        self.data = self._counts(sites, classes)
        return self._log_densities(self.site_logs, departures, sites, classes)

    def _add_departures(self) -> list[Tensor]:
        """Add the fields by period, by season and by part of the day. By default there are none."""
        return [self._absent() for _ in range(3)]

    def _add_rasters(self, formula: Terms, sites: Any) -> Variables | None:
        if not (terms := regression_terms(formula, sites) if formula else []):
            return None
        labels = [label for term in terms for label in term.coefficient_labels]
        labels += [":".join(map(text_of, term)) for term in formula]
        if given := [label for label in labels if label in self.priors_left]:
            raise ValueError(
                f"priors has {given[0]!r}, and in this map a raster's coefficient takes "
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
        # A lasting field that could vanish would leave its part to a slow change, and mix slowly.
        amplitude = (
            self.hyperparameter("map_amplitude", usual_prior(pm.LogNormal, 0, 0.7))
            if len(self.shares.changing)
            else self.amplitude("map_amplitude", 1.0)
        )
        spreads = amplitude * self.spreads("map", waves, 0.5)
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
        hotspot_boxes = np.zeros(shares.n_hotspots, int)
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
