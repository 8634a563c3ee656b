"""This module lays rasters of covariates or of an exposure over a window in the plane.

Each layer is cropped to the window, a thin rim of missing pixels is filled in, and all layers are
put on one common grid.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.space.region import Region
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints

COORDINATE_NAMES = ({"x", "lon", "longitude"}, {"y", "lat", "latitude"})
# A missing pixel in the window is filled only from a value this near, which a diagonal
# neighbour is.
RIM_IN_PIXELS = 1.5
# At most this share of the window's area is filled in. The value is a judgement.
MOST_SHARE_FILLED = 0.05
# A raster with more pixels over the window than this is refused. The value is a judgement.
MOST_PIXELS = 4_000_000
COARSEN = "Take fewer, as with raster.coarsen(x=4, y=4, boundary='pad').mean()."
# The attributes in which a raster may declare its no-data value.
NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals", "NoData", "NODATA_value")
# Values that often mean no data without being declared so.
USUAL_NO_DATA = (-999, -9999, -99999, -32767, -32768, float(np.finfo(np.float32).min))


def is_raster(source: object) -> bool:
    """Return whether an argument is an xarray raster, a dictionary of them or a netCDF path."""
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        return bool(source) and all(isinstance(layer, xr.DataArray) for layer in source.values())
    return isinstance(source, xr.Dataset | xr.DataArray) or (
        isinstance(source, str | os.PathLike) and str(source).endswith(".nc")
    )


def laid_over(name: str, source: Any, axis: Axis, region: Region) -> tuple[Covariates, list[str]]:
    """Return the layers on their common grid, and notes on what was filled in."""
    if not is_raster(source):
        raise ValueError(f"In the plane, {name} must be xarray rasters on pixel centres x and y.")
    if isinstance(source, str | os.PathLike):
        with xr.open_dataset(source) as opened:  # which reads only the pixels that are needed
            return laid_over(name, opened, axis, region)
    named = {source.name or name: source} if isinstance(source, xr.DataArray) else dict(source)
    layers = {str(key): layer for key, layer in named.items() if layer.ndim}  # not a GIS's CRS
    if not layers:
        raise ValueError(f"{name} holds no raster.")
    tables: dict[str, Covariates] = {}
    notes = []
    for key, layer in layers.items():
        title = name if key == name else f"{name}: {key!r}"
        table = _cropped(title, layer, axis, name == "exposure")
        tables[key], note = _filled(title, table, axis, region)
        notes += note
    edges = tuple(
        merge_edges(
            *(table.edges[k] for table in tables.values()), tolerance=1e-9 * axis.lengths[k]
        )
        for k in range(2)
    )
    _limit_pixels(name, edges)
    columns = []
    for table in tables.values():
        along, across = (locate(table.edges[k], midpoints(edges[k])) for k in range(2))
        columns.append(
            table.values.reshape(len(table.edges[0]) - 1, -1)[np.ix_(along, across)].ravel()
        )
    levels = {key: table.levels[table.names[0]] for key, table in tables.items() if table.levels}
    return Covariates(edges, np.column_stack(columns), list(tables), levels), notes


def _limit_pixels(name: str, edges: Sequence[Array]) -> None:
    pixels = (len(edges[0]) - 1) * (len(edges[1]) - 1)
    checks.within_limit(f"The number of pixels of {name}", pixels, MOST_PIXELS, COARSEN)


def _decoded(title: str, layer: xr.DataArray, is_exposure: bool) -> Array:
    """Return a layer's values in their declared scale, with NaN for its no-data value."""
    if layer.dtype.kind not in "biuf":
        return layer.values.astype(object)
    values = layer.values.astype(float)
    for key in NO_DATA:
        for mark in np.ravel(layer.attrs.get(key, ())):
            # Where nobody lives, a population's raster often has no data, written as 0.
            if checks.is_number(mark) and not (is_exposure and mark == 0):
                values[np.isclose(values, mark, rtol=1e-7, atol=0)] = np.nan
    known = values[np.isfinite(values)]
    if len(known) and known.min() in USUAL_NO_DATA and known.max() > known.min():
        checks.warn(
            f"{title} holds {known.min():g}, which was taken as a value. If it means no data, "
            "replace it by NaN, or declare it as the attribute _FillValue."
        )
    return values * layer.attrs.get("scale_factor", 1) + layer.attrs.get("add_offset", 0)


def _cropped(title: str, layer: xr.DataArray, axis: Axis, is_exposure: bool) -> Covariates:
    """Crop a layer to the window's box, with missing pixels wherever it falls short."""
    layer = layer.squeeze([dim for dim, size in layer.sizes.items() if size == 1], drop=True)
    dims = [
        next((d for d in layer.dims if str(d).lower() in names and d in layer.coords), None)
        for names in COORDINATE_NAMES
    ]
    if None in dims or layer.ndim != 2:
        raise ValueError(
            f"{title} needs coordinates x and y, of two pixels or more, not {layer.dims}."
        )
    # Longitudes are wrapped around the window's middle, since a pixel may lie west of the window.
    if axis.projection:
        west = axis.projection.middle - 180
        layer = layer.assign_coords({dims[0]: (layer[dims[0]] - west) % 360 + west})
    edges, is_covered, needed = [], [], {}
    for k, dim in enumerate(dims):
        centres = checks.finite_numbers(f"{title}: {dim}", layer[dim].values)
        # A global raster may have both −180 and 180.
        order = np.unique(centres, True)[1] if axis.projection and k == 0 else centres.argsort()
        centres = centres[order]
        checks.increasing_edges(f"{title}: {dim}", centres, centres)
        pixel_edges = midpoints(np.pad(centres, 1, "reflect", reflect_type="odd"))
        pixel_edges = axis.along(k, pixel_edges)
        rim = pixel_edges[[0, -1]] + np.median(np.diff(pixel_edges)) * np.array([-1, 1])
        edges.append(
            merge_edges(
                np.array([0, axis.lengths[k]]), pixel_edges, rim, tolerance=1e-9 * axis.lengths[k]
            )
        )
        pixel = np.searchsorted(pixel_edges, midpoints(edges[-1])) - 1
        is_covered.append((pixel >= 0) & (pixel < len(order)))
        needed[dim] = order[pixel.clip(0, len(order) - 1)]
    _limit_pixels(title, edges)
    values = _decoded(title, layer.isel(needed).transpose(*dims), is_exposure)
    values[~np.outer(*is_covered)] = np.nan
    table = pd.DataFrame({str(layer.name or "value"): values.ravel()}).replace({"": None})
    return Covariates.of(tuple(edges), table)


def _filled(
    title: str, table: Covariates, axis: Axis, region: Region
) -> tuple[Covariates, list[str]]:
    """Fill each missing pixel with the nearest value, and return a note if that mattered.

    Within the window, the value must be a neighbour's, or an error is raised.
    """
    values, areas = table.values.reshape(len(table.edges[0]) - 1, -1), region.areas(table.edges)
    missing = np.isnan(values)
    needed = missing.ravel() & (areas > 0)
    distances, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    share, far = areas[needed].sum() / areas.sum(), needed & (distances.ravel() > RIM_IN_PIXELS)
    if missing.all() or far.any() or share > MOST_SHARE_FILLED:
        at = np.unravel_index((far if far.any() else needed).argmax(), values.shape)
        place = axis.places(np.array([[midpoints(table.edges[k])[at[k]] for k in range(2)]]))[0]
        raise ValueError(
            f"{title} has no value on {share:.1%} of the window, as at ({place[0]:.10g}, "
            f"{place[1]:.10g}). Only a thin rim is filled in: extend it, or shrink the window."
        )
    note = (
        f"{title} has no value on a rim of {share:.2%} of the window, which took its neighbours'."
    )
    filled = Covariates(table.edges, values[*nearest].reshape(-1, 1), table.names, table.levels)
    return filled, ([note] if needed.any() else [])
