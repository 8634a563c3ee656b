"""Names for arrays, and for the kinds of argument that users give. Nothing here needs PyMC."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, Literal, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Time: TypeAlias = float | str | dt.date | dt.timedelta | np.datetime64 | np.timedelta64
"""A number of units, a datetime, ISO 8601 text, or a duration since the start."""
Length: TypeAlias = float | str | dt.timedelta | np.timedelta64 | pd.DateOffset
"""A number of units, or a duration such as "90min"."""
Positions: TypeAlias = Time | ArrayLike | Sequence[Time] | pd.Index | pd.Series | pd.DataFrame
"""One time or several, or an (n, d) array of points."""
Spans: TypeAlias = Sequence[Sequence[Time]] | np.ndarray
FilePath: TypeAlias = str | os.PathLike[str]


class HasShape(Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, object]: ...


Polygon: TypeAlias = HasShape | Mapping[str, object] | FilePath
"""Shapely's or GeoPandas's, GeoJSON, or a file of it."""
Window: TypeAlias = Sequence[Time] | Spans | pd.Index
"""(start, end), or one such pair for each dimension."""
Zone: TypeAlias = str | dt.tzinfo
Seed: TypeAlias = int | np.random.Generator | None
Column: TypeAlias = str | int
"""By its name, or by its number from 1."""
Columns: TypeAlias = Column | Sequence[Column]
Where: TypeAlias = Mapping[Column, object] | str | Sequence[str]
Epoch: TypeAlias = Literal["s", "ms", "us", "ns", "excel", False]


Table: TypeAlias = FilePath | IO[str] | IO[bytes] | pd.DataFrame | pd.Series


Frame: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike]
"""Covariates: named columns or rasters of numbers or categories."""
Amounts: TypeAlias = ArrayLike | pd.Series
"""An exposure: one number, one for each interval, a Series indexed by time, or a raster."""


class Attachment:
    """What a table keeps in its `attrs`, which pandas would otherwise copy at every step."""

    def __deepcopy__(self, memo: object) -> Self:
        return self
