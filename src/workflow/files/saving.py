"""Save and load results as netCDF files, without ever leaving half a file."""

import hashlib
import io
import json
import os
import re
import secrets
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import FilePath
from pymc_intensity.workflow.description import groups_to_save, keep_spare
from pymc_intensity.workflow.files import slimming
from pymc_intensity.workflow.files.migration import SAMPLE_DIMS, migrated
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.extension import cover_all_sets
from pymc_intensity.workflow.fitting.sets import has_several_sets


def write_whole(path: FilePath, content: bytes) -> None:
    """Write into a file beside `path`, which takes that name only once it is complete."""
    path = Path(path).expanduser().resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def file_stem(name: object, *more: bytes) -> str:
    """Return a safe file name for the user's text. A hash tells apart what it cannot show."""
    digest = hashlib.sha256(b"\0".join([repr(name).encode(), *more])).hexdigest()[:12]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', str(name)).strip('_')[:40] or 'series'}-{digest}"


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes that netCDF can hold. Other values become JSON, unless ArviZ needs them."""

    def stored(value: Any) -> object:
        if isinstance(value, bool | np.bool_):
            return int(value)
        plain = isinstance(value, str | int | float | np.number | np.ndarray)
        return value if plain else json.dumps(value, default=str)

    return {
        key: list(v) if key == SAMPLE_DIMS and not isinstance(v, str) else stored(v)
        for key, v in attrs.items()
    }


def as_netcdf(idata: Result, slim: bool = False) -> bytes:
    """Return a result's file, built in memory since HDF5 does not recover from a full disk."""
    Fit.read(idata)
    groups, encoding = {"/": xr.Dataset(attrs=_storable(idata.attrs))}, {}
    stored = groups_to_save(idata)
    packing = {"zlib": True, "complevel": 2, "shuffle": True} if slim else {}
    if slim:
        stored = slimming.slimmed(idata, stored)
        groups["/"].attrs[slimming.FLAG] = 1
    for name, group in stored.items():
        groups[name] = (
            group.drop_encoding().drop_attrs(deep=False).assign_attrs(_storable(group.attrs))
        )
        checked = [
            key for key, v in group.variables.items() if v.ndim and v.size and v.dtype.kind in "iuf"
        ]
        encoding[f"/{name}"] = {
            key: {"fletcher32": True, "chunksizes": _chunks(group[key].shape), **packing}
            for key in checked
        }
    buffer = io.BytesIO()
    # Near a Dask client, xarray would ask the cluster for a lock on this buffer, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return buffer.getvalue()


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of blocks of up to a million numbers, each of which gets a checksum."""
    sizes: list[int] = []
    for length in reversed(shape):
        sizes.insert(0, max(1, min(length, 2**20 // int(np.prod(sizes)))))
    return tuple(sizes)


def save(idata: Result, path: FilePath, *, slim: bool = False) -> None:
    """Write a result as netCDF, which ArviZ opens too. The write is atomic.

    A `slim` file leaves out the grid and the log-likelihood, which `load` computes again, and holds
    large variables to seven digits. It is many times smaller.
    """
    write_whole(path, as_netcdf(idata, slim))


def load(path: FilePath) -> Result:
    """Read a result that `save` wrote, with either version of PyMC, wholly into memory."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            times = xr.coders.CFDatetimeCoder(time_unit="us")
            options: dict[str, Any] = {"decode_times": times, "decode_timedelta": False}
            with xr.open_datatree(file, engine="h5netcdf", **options) as tree:
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                attrs = dict(tree.attrs)
        except Exception as error:  # HDF5 answers damage with errors of every kind
            raise ValueError(f"{path.name} is damaged, or is not a saved fit ({error}).") from None
    for name, group in groups.items():
        texts = {key: v.astype(str) for key, v in group.variables.items() if v.dtype.kind in "OT"}
        groups[name] = group.assign(texts).drop_encoding()
    if "intensity_format" not in getattr(groups.get("constant_data"), "attrs", {}):
        raise ValueError(f"{path.name} is netCDF, but not a fit of pymc-intensity.")
    try:
        result = _compat.make_result(migrated(groups))
        result.attrs.update(attrs)
        Fit.read(result)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path.name} is damaged: its description is incomplete ({error})."
        ) from None
    if result.attrs.pop(slimming.FLAG, False):
        slimming.restore(result)
    elif has_several_sets(result):
        cover_all_sets(Fit.read(result))
    keep_spare(result)
    return result
