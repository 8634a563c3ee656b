"""Rasters of covariates or of an exposure, laid over a window in the plane."""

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

NAMES = ({"x", "lon", "longitude"}, {"y", "lat", "latitude"})
RIM, MOST_FILLED, MOST_PIXELS = 1.5, 0.05, 4_000_000  # in pixels; as a share of the window
COARSEN = "Take fewer, as with raster.coarsen(x=4, y=4, boundary='pad').mean()."
NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals", "NoData", "NODATA_value")
USUAL_NO_DATA = (-999, -9999, -99999, -32767, -32768, float(np.finfo(np.float32).min))


def is_raster(given: object) -> bool:
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        return bool(given) and all(isinstance(layer, xr.DataArray) for layer in given.values())
    return isinstance(given, xr.Dataset | xr.DataArray) or (
        isinstance(given, str | os.PathLike) and str(given).endswith(".nc")
    )


def laid_over(name: str, given: Any, axis: Axis, region: Region) -> tuple[Covariates, list[str]]:
    """The layers on their common refinement, and notes on what was filled in."""
    if not is_raster(given):
        raise ValueError(f"In the plane, {name} must be xarray rasters on pixel centres x and y.")
    if isinstance(given, str | os.PathLike):
        with xr.open_dataset(given) as opened:  # which reads only the pixels that are needed
            return laid_over(name, opened, axis, region)
    named = {given.name or name: given} if isinstance(given, xr.DataArray) else dict(given)
    layers = {str(key): layer for key, layer in named.items() if layer.ndim}  # not a GIS's CRS
    if not layers:
        raise ValueError(f"{name} holds no raster.")
    own: dict[str, Covariates] = {}
    notes = []
    for key, layer in layers.items():
        title = name if key == name else f"{name}: {key!r}"
        table = _cropped(title, layer, axis, name == "exposure")
        own[key], note = _filled(title, table, axis, region)
        notes += note
    edges = tuple(
        merge_edges(*(table.edges[k] for table in own.values()), tolerance=1e-9 * axis.lengths[k])
        for k in range(2)
    )
    _limit_pixels(name, edges)
    columns = []
    for table in own.values():
        along, across = (locate(table.edges[k], midpoints(edges[k])) for k in range(2))
        columns.append(
            table.values.reshape(len(table.edges[0]) - 1, -1)[np.ix_(along, across)].ravel()
        )
    levels = {key: table.levels[table.names[0]] for key, table in own.items() if table.levels}
    return Covariates(edges, np.column_stack(columns), list(own), levels), notes


def _limit_pixels(name: str, edges: Sequence[Array]) -> None:
    pixels = (len(edges[0]) - 1) * (len(edges[1]) - 1)
    checks.within_limit(f"The number of pixels of {name}", pixels, MOST_PIXELS, COARSEN)


def _decoded(title: str, layer: xr.DataArray, is_exposure: bool) -> Array:
    """The values, with NaN for the declared no-data value, and in their declared scale."""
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
    """To the window's box, with empty pixels where it falls short."""
    layer = layer.squeeze([dim for dim, size in layer.sizes.items() if size == 1], drop=True)
    dims = [
        next((d for d in layer.dims if str(d).lower() in names and d in layer.coords), None)
        for names in NAMES
    ]
    if None in dims or layer.ndim != 2:
        raise ValueError(
            f"{title} needs coordinates x and y, of two pixels or more, not {layer.dims}."
        )
    if axis.projection:  # longitudes count on from the window's west, and a pixel may lie before it
        west = axis.projection.middle - 180
        layer = layer.assign_coords({dims[0]: (layer[dims[0]] - west) % 360 + west})
    edges, index, needed = [], [], {}
    for k, dim in enumerate(dims):
        centres = checks.finite_numbers(f"{title}: {dim}", layer[dim].values)
        # A global raster may have both −180 and 180.
        order = np.unique(centres, True)[1] if axis.projection and k == 0 else centres.argsort()
        centres = centres[order]
        checks.increasing_edges(f"{title}: {dim}", centres, centres)
        own = midpoints(np.pad(centres, 1, "reflect", reflect_type="odd"))
        own = axis.along(k, own)
        rim = own[[0, -1]] + np.median(np.diff(own)) * np.array([-1, 1])
        edges.append(
            merge_edges(np.array([0, axis.lengths[k]]), own, rim, tolerance=1e-9 * axis.lengths[k])
        )
        pixel = np.searchsorted(own, midpoints(edges[-1])) - 1
        index.append((pixel >= 0) & (pixel < len(order)))
        needed[dim] = order[pixel.clip(0, len(order) - 1)]
    _limit_pixels(title, edges)
    values = _decoded(title, layer.isel(needed).transpose(*dims), is_exposure)
    values[~np.outer(*index)] = np.nan
    table = pd.DataFrame({str(layer.name or "value"): values.ravel()}).replace({"": None})
    return Covariates.of(tuple(edges), table)


def _filled(
    title: str, table: Covariates, axis: Axis, region: Region
) -> tuple[Covariates, list[str]]:
    """A missing pixel takes the nearest value. Within the window, that must be a neighbour's."""
    values, areas = table.values.reshape(len(table.edges[0]) - 1, -1), region.areas(table.edges)
    missing = np.isnan(values)
    needed = missing.ravel() & (areas > 0)
    distances, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    share, far = areas[needed].sum() / areas.sum(), needed & (distances.ravel() > RIM)
    if missing.all() or far.any() or share > MOST_FILLED:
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
