"""Rasters of covariates or of an exposure, laid over a window in the plane."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from pymc_intensity.events import checks
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.region import Region

NAMES = ({"x", "lon", "longitude"}, {"y", "lat", "latitude"})
RIM, MOST_FILLED, MOST_PIXELS = 1.5, 0.05, 4_000_000  # in pixels; as a share of the window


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
    given = xr.load_dataset(given) if isinstance(given, str | os.PathLike) else given
    named = {given.name or name: given} if isinstance(given, xr.DataArray) else dict(given)
    layers = {str(key): layer for key, layer in named.items() if layer.ndim}  # not a GIS's CRS
    if not layers:
        raise ValueError(f"{name} holds no raster.")
    own: dict[str, Covariates] = {}
    notes = []
    for key, layer in layers.items():
        title = name if key == name else f"{name}: {key!r}"
        own[key], note = _filled(title, _cropped(title, layer, axis), axis, region)
        notes += note
    edges = tuple(
        merge_edges(*(table.edges[k] for table in own.values()), tolerance=1e-9 * axis.lengths[k])
        for k in range(2)
    )
    checks.positive_integer(
        f"The number of pixels of {name}", (len(edges[0]) - 1) * (len(edges[1]) - 1), MOST_PIXELS
    )
    columns = []
    for table in own.values():
        along, across = (locate(table.edges[k], midpoints(edges[k])) for k in range(2))
        columns.append(
            table.values.reshape(len(table.edges[0]) - 1, -1)[np.ix_(along, across)].ravel()
        )
    levels = {key: table.levels["value"] for key, table in own.items() if table.levels}
    return Covariates(edges, np.column_stack(columns), list(own), levels), notes


def _cropped(title: str, layer: xr.DataArray, axis: Axis) -> Covariates:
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
        layer = layer.assign_coords(
            {dims[0]: (layer[dims[0]] - west) % 360 + west}
        ).drop_duplicates([dims[0]])
    layer, edges, index = layer.sortby(dims).transpose(*dims), [], []
    for k, dim in enumerate(dims):
        centres = checks.finite_numbers(f"{title}: {dim}", layer[dim].values)
        checks.increasing_edges(f"{title}: {dim}", centres, centres)
        own = midpoints(np.pad(centres, 1, "reflect", reflect_type="odd"))
        own = axis.along(k, own)
        rim = own[[0, -1]] + np.median(np.diff(own)) * np.array([-1, 1])
        edges.append(
            merge_edges(np.array([0, axis.lengths[k]]), own, rim, tolerance=1e-9 * axis.lengths[k])
        )
        index.append(np.searchsorted(own, midpoints(edges[-1])))
    values = layer.values.astype(float if layer.dtype.kind in "biuf" else object)
    values = np.pad(values, 1, constant_values=np.nan)[np.ix_(*index)].ravel()
    return Covariates.of(tuple(edges), pd.DataFrame({"value": values}).replace({"": None}))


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
    return filled, [note] * bool(needed.any())
