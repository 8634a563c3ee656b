"""This module gives what a set of events holds back to the user, in the user's own terms."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.describe import as_html, as_lines, describe, with_places
from pymc_intensity.events.space.plane import as_rasters
from pymc_intensity.events.storage.record import Record


class Types(NamedTuple):
    """The `names` of the patterns that were pooled, and each point's index among them."""

    names: list[Any]
    codes: Array


class Contents:
    """The attributes of `Events`."""

    axis: Axis
    record: Record
    _marks: Array | None
    _covariates: Covariates | None = None
    _places: "Self | None" = None
    _types: Types | None = None

    @property
    def n_events(self) -> int:
        """The number of events, over all replicates."""
        return self.record.n_events

    @property
    def window(self) -> Any:
        """The window: (start, end), one such pair per dimension, or a Shapely polygon."""
        region = self.record.region
        if region is None or region.is_box:
            return self.axis.window
        return shapely.transform(region.shape, self.axis.places)

    @property
    def area(self) -> float | None:
        """The area of the region or of a window in the plane, or None. For degrees it is in km²."""
        if self._places is not None:
            return self._places.area
        if self.ndim != 2:
            return None
        region = self.record.region
        return float(region.shape.area if region else self.axis.lengths.prod())

    @property
    def ndim(self) -> int:
        """The number of dimensions: 1 for times and counts, and 2 or 3 for points."""
        return self.axis.ndim

    @property
    def unit(self) -> str | None:
        """The unit of time or length in which rates are expressed."""
        return self.axis.unit

    @property
    def period(self) -> float | None:
        """The period of folded events, in `unit`s."""
        return self.axis.upper[0] if self.axis.folded else None

    @property
    def resolution(self) -> float:
        """The step to which times were rounded, in `unit`s; 0 for exact times."""
        return self.record.step

    @property
    def times(self) -> Array | pd.DatetimeIndex | None:
        """The event times, sorted. Counts and spatial points have none."""
        points = self.record.points
        return None if points is None or self.ndim > 1 else self.axis.labels(points[:, 0])

    @property
    def points(self) -> Array | None:
        """The (n, d) points of a spatial pattern, in the order given."""
        if (points := self.record.points) is None or self.ndim == 1:
            return None
        places = self.axis.places(points)
        if self.axis.projection:
            places[places[:, 0] > 180 + 1e-9, 0] -= 360
        return places

    @property
    def places(self) -> Array | None:
        """The (n, 2) places of events that have times too, in the order of `times`."""
        return None if self._places is None else self._places.points

    @property
    def region(self) -> Any:
        """The region of events that have times and places: a box, or a Shapely polygon."""
        return self._places and self._places.window

    @property
    def marks(self) -> Array | None:
        """The marks, in the order of `times` or `points`."""
        return None if self._marks is None else self._marks.copy()

    @property
    def counts(self) -> Array | None:
        """The counts, if the data are counts."""
        return np.array(self.record.counts) if self.record.is_counts else None

    @property
    def edges(self) -> Array | pd.DatetimeIndex | None:
        """The edges of the counts' intervals, if the data are counts."""
        return self.axis.labels(np.array(self.record.breaks)) if self.record.is_counts else None

    @property
    def exposure(self) -> pd.DataFrame:
        """How many `replicates` were observed from each `start` to each `end`; 0 is a gap.

        If an exposure was given, the last column is named `exposure`, and holds their product.
        """
        edges, values = self.axis.labels(self.record.exposure.edges), self.record.exposure.values
        name = "exposure" if self.axis.exposed else "replicates"
        return pd.DataFrame({"start": edges[:-1], "end": edges[1:], name: values})

    @property
    def covariates(self) -> pd.DataFrame | xr.Dataset | None:
        """The covariates, indexed by the time from which each row holds; in the plane, rasters."""
        table = self._covariates
        if table and self.ndim > 1:
            return as_rasters(table, self.axis)
        return table and table.frame().set_axis(self.axis.labels(table.edges[0][:-1]))

    def _described(self) -> tuple[str, dict[str, str]]:
        names = self._covariates.names if self._covariates else []
        described = describe(self.axis, self.record, self._marks, names)
        return with_places(described, self._places._described()) if self._places else described

    def __repr__(self) -> str:
        return as_lines(*self._described())

    def _repr_html_(self) -> str:
        return as_html(*self._described())
