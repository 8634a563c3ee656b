"""Summarise a rate in the plane as a raster."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.describe import per_unit
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.workflow.fit import Fit

# By default, the pixels along the window's longer side.
SIDE = 256
# The draws that are summarised, which are enough for a 95% band.
DRAWS = 1000
# So many numbers, 64 MB, are held at once.
AT_ONCE = 8_000_000
# More pixels than this are taken for a mistake of units.
MOST_PIXELS = 4_000_000


def summarised_on_grid(
    fit: Fit, sides: tuple[Array, ...], summary: Callable[[Array], Array]
) -> Array:
    """Return a `summary` over up to 1,000 draws of the rate, a strip of the grid at a time."""
    strips = np.array_split(
        sides[0], min(DRAWS * len(sides[0]) * len(sides[1]) // AT_ONCE + 1, len(sides[0]))
    )
    parts = (
        fit.intensity_on_grid((strip, *sides[1:]), most=DRAWS, progress=None) for strip in strips
    )
    return np.concatenate([summary(part.reshape(part.shape[:3])) for part in parts], axis=-2)


def intensity_raster(
    idata: Result, *, pixel: float | None = None, prob: float = 0.95
) -> xr.Dataset:
    """Return the rate's `mean`, `sd` and band from `lower` to `upper`, on pixels by (y, x).

    `pixel` is their side, in the points' coordinates; by default 1/256 of the window's longer one.
    Pixels whose centres lie outside the window are NaN. After `.to_netcdf`, GIS tools open it.
    A fit in degrees says that it is on WGS 84; for others, tell the tool your coordinate system.
    """
    fit, tail = Fit.of(idata), (1 - checks.probability("prob", prob)) / 2
    axis = fit.events.axis
    if axis.ndim != 2:
        advice = " For times with places, forecast gives a map, and intensity takes places=."
        raise ValueError(f"A raster needs a fit in the plane.{advice * fit.has_places}")
    ends = np.array(axis.window)
    pixel = (
        np.ptp(ends, axis=1).max() / SIDE
        if pixel is None
        else checks.positive_number("pixel", pixel)
    )
    sizes = np.ceil(np.ptp(ends, axis=1) / pixel - 1e-9)
    checks.positive_integer("The number of pixels", sizes.prod(), MOST_PIXELS)
    centres = [
        midpoints(low + pixel * np.arange(n + 1)) for (low, _), n in zip(ends, sizes, strict=True)
    ]
    sides = tuple(axis.along(k, at) for k, at in enumerate(centres))
    points = product_points(sides)
    inside = (fit.events.record.inside(points) & (points <= axis.lengths).all(axis=1)).reshape(
        len(sides[0]), -1
    )

    def summary(values: Array) -> Array:
        return np.array(
            [
                values.mean(axis=0),
                values.std(axis=0),
                *np.quantile(values, [tail, 1 - tail], axis=0),
            ]
        )

    layers = np.where(inside, summarised_on_grid(fit, sides, summary), np.nan)
    attrs = {"units": f"events {per_unit(axis)}"} | (
        {"grid_mapping": "crs"} if axis.projection else {}
    )
    raster = xr.Dataset(
        {
            name: (("y", "x"), layer.T, attrs)
            for name, layer in zip(("mean", "sd", "lower", "upper"), layers, strict=True)
        },
        dict(zip("xy", centres, strict=True)),
        {"Conventions": "CF-1.8"},
    )
    for name, (long, unit) in zip(
        "xy", (("longitude", "degrees_east"), ("latitude", "degrees_north")), strict=True
    ):
        named = (
            {"standard_name": long, "units": unit}
            if axis.projection
            else {"standard_name": f"projection_{name}_coordinate"}
        )
        raster[name].attrs = {"axis": name.upper(), **named}
    if axis.projection:
        import pyproj

        raster = raster.assign_coords(crs=xr.DataArray(0, attrs=pyproj.CRS(4326).to_cf()))
    return raster.isel(y=slice(None, None, -1))
