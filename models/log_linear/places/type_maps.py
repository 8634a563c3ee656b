"""Add to the map of all the points a departure for each of their types.

    λₖ(s) = λ(s) · exp(dₖ(s)) / Σⱼ exp(dⱼ(s)),    dₖ(s) = levelₖ + rasters(s) · βₖ + fieldₖ(s)

λ is the shared map, so it cancels from the ratio of two types. The departures are then learned from
which type each point has given its place, as in Diggle and Rowlingson (1994), and clusters that all
types share cannot pass for a difference.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, FallingSpreads, FixedSpreads
from pymc_intensity.custom_steps.log_linear.places.problem import Fields, TypeCounts
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.events import checks
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import box_edges
from pymc_intensity.models.builder import Builder, sum_by
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.log_linear.formula import Terms
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.mesh import Pixels
from pymc_intensity.models.log_linear.places.maps import (
    Maps,
    check_options,
    chosen_bins,
    field_graph,
)
from pymc_intensity.models.log_linear.places.shared_map import SharedMap
from pymc_intensity.models.log_linear.places.type_curves import ByType, Departures
from pymc_intensity.models.log_linear.regression import regression_terms
from pymc_intensity.models.log_linear.term import stem_of
from pymc_intensity.models.log_linear.terms.linear import Linear

# The settings below are judgements.
# By default the maps have so many pixels along each side, which is a multiple of the cells'.
PIXELS_A_SIDE = 64
# The number of waves of each type's departure.
WAVES = 400
# The prior standard deviation of a type's level, which is wide.
LEVEL_SPREAD = 3.0
# The most types, since the cost of a sweep grows with their number squared.
MOST_TYPES = 30


class TypeMaps(Maps):
    """The part of the model that says which type each point has, given its place."""

    def __init__(
        self, builder: Builder, formula: Terms, priors: Mapping[str, Prior], bins: list[int]
    ) -> None:
        events, record = builder.events, builder.record
        assert events._types is not None
        super().__init__(builder, events, priors)
        self.names, codes = events._types
        if len(self.names) < 2:
            raise ValueError("A panel of patterns needs two types or more. Fit one as panel[name].")
        checks.within_limit(
            "The number of types", len(self.names), MOST_TYPES, "Join the rare ones."
        )
        self.settings = {"types": self.names}
        self.departures = departures = self._layout(formula, bins)
        points, holes = record.tallies[0], builder.seen.holes
        if holes is not None:
            is_seen = ~holes[record.cell_of(points)]
            points, codes = points[is_seen], codes[is_seen]
        sites, places = np.unique(departures.site_of(points), return_inverse=True)
        counts = np.zeros((len(self.names), len(sites)))
        np.add.at(counts, (codes, places), 1)
        self.data = TypeCounts(departures.design(sites), departures.pixels[sites], counts)
        logs = pt.special.log_softmax(self._add_variables(), axis=0)
        at_points = logs.ravel()[pt.constant(codes * len(sites) + places)]
        self.terms = sum_by(at_points, builder.seen.cell_of(points), len(builder.seen.cells))

    def _layout(self, formula: Terms, bins: list[int]) -> Departures:
        """Choose the sites, and take the linear columns of the shared map's formula."""
        events, rasters = self.pattern, None
        edges = box_edges(events.record.lengths, bins)
        if formula:
            edges = refined(edges, events._covariates.edges) if events._covariates else edges
            sites = Pixels(edges, events.record.tolerance).sites(events)
            with warnings.catch_warnings(action="ignore"):  # the shared map warns of the same
                terms = regression_terms(formula, sites)
            if linear := next((term for term in terms if isinstance(term, Linear)), None):
                rasters = LogRate(0.0, [linear], [linear.entries(sites)], [{}], {})
        return Departures(edges, Waves(bins, self.lengths, WAVES), rasters)

    def _amplitudes(self) -> list[str]:
        """Return the name of each type's amplitude. Two types show only their difference."""
        if len(self.names) == 2:
            return ["type_amplitude"] * 2
        stems = [stem_of(str(name)) for name in self.names]
        is_plain = all(stems) and len(set(stems)) == len(stems)
        return [f"type_amplitude_{stem if is_plain else k}" for k, stem in enumerate(stems)]

    def _add_variables(self) -> Tensor:
        """Add the departures' variables, and return their log-odds by (type, site with points)."""
        model, waves, design = self.builder.model, self.departures.waves, self.data.design
        model.add_coords({"series": self.names, "type_effect": np.arange(len(design))})
        blocks: list[Block] = [FixedSpreads(np.array([LEVEL_SPREAD]))]
        spreads, names = [np.array([LEVEL_SPREAD])], self._amplitudes()
        if columns := len(design) - 1:
            blocks.append(FallingSpreads(np.ones(columns), "type_covariates_amplitude"))
            amplitude = self.amplitude("type_covariates_amplitude", 0.3)
            spreads.append(amplitude * np.full(columns, columns**-0.5))
        with model:
            effects = pm.Normal(
                "type_effects", 0, pt.concatenate(spreads), dims=("series", "type_effect")
            )
        self.state.append(effects)
        self.fields.append(Fields(waves, names, "type_range", "type_smoothness", effects=blocks))
        if not len(waves):
            return pt.dot(effects, design)
        amplitudes = {name: self.amplitude(name, 0.5) for name in dict.fromkeys(names)}
        by_wave = pt.stack([amplitudes[name] for name in names])[:, None] * self.spreads(
            "type", waves, 1.0
        )
        with model:
            self.state.append(
                weights := pm.Normal("type_weights", 0, by_wave, dims=("series", "type_wave"))
            )
        return (
            pt.dot(effects, design)
            + field_graph(waves, weights, len(names))[:, pt.constant(self.data.pixels)]
        )

    def curve(self, rest: Curve) -> Curve:
        return ByType([rest], departures=self.departures, names=self.names).given_types(
            self.builder.events
        )


def maps_by_type(
    builder: Builder,
    formula: Terms,
    priors: Mapping[str, Prior],
    options: Mapping[str, Any],
    has_field: bool,
) -> list[Maps]:
    """Add the shared map, unless the rest of the model is that, and then the types' departures."""
    check_options(options, ("bins",))
    bins = chosen_bins(options.get("bins"), [PIXELS_A_SIDE] * 2)
    shared: list[Maps] = [SharedMap(builder, formula, priors, bins)] if has_field else []
    return [*shared, TypeMaps(builder, formula, shared[0].priors_left if shared else priors, bins)]
