"""This module projects longitude and latitude to kilometres so that areas are preserved."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events.checks import reject

DEGREE_NAMES = (
    r"(?i).*(?<![a-z])(lon|lng|long|longitude)\b.*",
    r"(?i).*(?<![a-z])(lat|latitude)\b.*",
)


@dataclass(frozen=True)
class Projection:
    """The cylindrical equal-area projection on WGS 84, true to scale along `parallel`.

    Each axis depends on one coordinate, so a box stays a box. Longitudes lie around `middle`.
    """

    west: float
    middle: float
    parallel: float

    @classmethod
    def around(cls, west: float, east: float, south: float, north: float) -> Self:
        """Return the projection that is centred on a box in degrees."""
        return cls(
            float(west), float(west + east) / 2, float(np.clip((south + north) / 2, -85, 85))
        )

    @cached_property
    def _map(self) -> Any:
        import pyproj  # which takes a while

        return pyproj.Proj(proj="cea", lat_ts=self.parallel, ellps="WGS84", units="km", over=True)

    def forward(self, name: str, degrees: Array) -> Array:
        """Convert (n, 2) longitudes and latitudes to kilometres."""
        lon, lat = degrees.T
        reject(name, np.abs(lat) > 90, lat, "not a latitude", "Longitude comes first.")
        reject(name, np.abs(lon) > 540, lon, "not a longitude")
        lon = np.where(lon < self.middle - 180 - 1e-9, lon + 360, lon)
        lon = np.where(lon > self.middle + 180 + 1e-9, lon - 360, lon)
        return np.column_stack(self._map((lon - self.middle).tolist(), lat.tolist()))

    def along(self, axis: int, degrees: Array) -> Array:
        """Convert longitudes (`axis` 0) or latitudes (1) to kilometres, without wrapping them."""
        if axis == 0:
            return (degrees - self.middle) * self._map(1.0, 0.0)[0]
        return np.array(self._map([0.0] * len(degrees), np.clip(degrees, -90, 90).tolist())[1])

    def backward(self, kilometres: Array, axis: int) -> Array:
        """Convert kilometres to longitudes (`axis` 0) or latitudes (1)."""
        if axis == 0:
            return self.middle + kilometres / self._map(1.0, 0.0)[0]
        zeros, top = [0.0] * np.size(kilometres), self._map(0.0, 90.0)[1]

        def inverse(y: Array) -> Array:
            return np.array(
                self._map(zeros, np.clip(y, -top, top).ravel().tolist(), inverse=True)[1]
            )

        # The inverse comes from a series expansion, whose error one more round removes.
        rough = inverse(kilometres)
        exact = 2 * rough - inverse(np.array(self._map(zeros, rough.tolist())[1]))
        return np.clip(exact, -90, 90).reshape(np.shape(kilometres))

    def __getstate__(self) -> dict[str, float]:
        return {"west": self.west, "middle": self.middle, "parallel": self.parallel}


def unwrapped(longitudes: Array) -> Array:
    """Return the longitudes counted on past 180 if they lie around the date line."""
    shifted = longitudes + 360 * (longitudes < 0)
    across = np.ptp(longitudes) > 180 and 0 < np.ptp(shifted) < 180
    return shifted if across else longitudes


def named_as_degrees(names: list[object]) -> bool:
    """Whether two columns are named as a longitude and a latitude, in that order."""
    texts = [str(name).replace("_", " ") for name in names]
    return len(texts) == 2 and all(map(re.fullmatch, DEGREE_NAMES, texts))


def longitude_first(points: Any) -> Any:
    """Swap a table's two columns if their names show that the latitude comes first."""
    if isinstance(points, pd.DataFrame) and named_as_degrees(list(points)[::-1]):
        return points.iloc[:, ::-1]
    return points
