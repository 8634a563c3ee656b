"""This module attaches a polygon and rasters of exposure or covariates to points in the plane."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.space.rasters import laid_over
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import midpoints


def surveyed(
    axis: Axis, shape: shapely.Geometry | None, points: Array, exposure: Any, covariates: Any
) -> tuple[Region | None, Covariates | None, tuple[str, ...]]:
    """Check points against their polygon and exposure, and return what describes their window.

    The result is the region (None for a plain box), the covariates, and notes on the rasters.
    """
    if shape is None and exposure is None and covariates is None:
        return None, None, ()
    region, table = Region(shape or shapely.box(0, 0, *axis.lengths)), None
    notes: list[str] = []
    places = axis.places(points)
    checks.reject(
        "points",
        ~region.holds(points, 1e-9 * axis.lengths.max()),
        places,
        "outside the window's polygon",
    )
    if checks.is_number(exposure):
        pixels = tuple(np.array([0, length]) for length in axis.lengths)
        region = replace(
            region,
            pixels=pixels,
            exposure=np.full((1, 1), checks.positive_number("exposure", exposure)),
        )
    elif exposure is not None:
        layer, notes = laid_over("exposure", exposure, axis, region)
        if layer.levels or len(layer.names) > 1:
            raise ValueError("exposure must be one raster of numbers.")
        checks.reject("exposure", layer.values[:, 0] < 0, layer.values[:, 0], "negative")
        region = replace(
            region, pixels=layer.edges, exposure=layer.values.reshape(len(layer.edges[0]) - 1, -1)
        )
        checks.reject(
            "points",
            layer.values[layer.rows_at(points, axis.tolerance), 0] == 0,
            places,
            "where the exposure is zero",
        )
        if not region.weights(layer.edges).any():
            raise ValueError("exposure is zero throughout, so nothing was observed.")
    if covariates is not None:
        table, more = laid_over("covariates", covariates, axis, region)
        notes += more
    return None if region.is_box and exposure is None else region, table, tuple(notes)


def as_rasters(table: Covariates, axis: Axis) -> xr.Dataset:
    """Return the covariates as rasters on the pixels that all layers share, cut to the window's
    box.
    """
    frame: pd.DataFrame = table.frame()
    coords = {name: axis.labels(midpoints(table.edges[k]), k) for k, name in enumerate("xy")}
    layers = {
        name: (("x", "y"), frame[name].to_numpy().reshape(len(coords["x"]), -1)) for name in frame
    }
    return xr.Dataset(layers, coords)
