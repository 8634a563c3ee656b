"""Write and read the description that a result carries in its `constant_data`.

The description holds the events, the curve and the model's options, beside any data of the user's.
Every other function works from it, so a saved result needs no model.
"""

import json
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.hyperparameters import ImproperPriorError
from pymc_intensity.events.storage import packing
from pymc_intensity.models.builder import Description

FORMAT_VERSION = 4
# PyMC 6 replaces all of `constant_data` when it adds draws to a result. In memory, this group
# holds the same description, out of its reach.
SPARE = "intensity_description"
# The attribute by which results that were selected from one fit know that their draws are joint.
SOURCE = "intensity_source"
OTHERS = "intensity_observed_"
"""With a number, the group that describes a further set of events, where a model has several."""


def describe(description: Description, modified: bool) -> xr.Dataset:
    """Return the part of `constant_data` from which `Fit.of` rebuilds the events and the curve."""
    arrays, events = packing.pack(description.events)
    variables: dict[str, Any] = {name: (packing.DIMS[name], a) for name, a in arrays.items()}
    arrays, fields = description.curve.pack()
    for name, array in arrays.items():
        variables[f"curve_{name}"] = [f"curve_{name}_{k}" for k in range(array.ndim)], array
    for name, hyper in description.priors.items():
        with suppress(ImproperPriorError):
            variables[f"prior_{name}"] = "prior_quantile", hyper.quantiles
    curve = {"kind": description.curve.kind, "arrays": list(arrays), "fields": fields}
    attrs = {
        "intensity_format": FORMAT_VERSION,
        "intensity_version": version("pymc-intensity"),
        "intensity_model": description.name,
        "intensity_settings": json.dumps(description.settings),
        "intensity_modified": int(modified),
        "intensity_events": json.dumps(events),
        "intensity_curve": json.dumps(curve),
        "intensity_recipe": json.dumps(description.recipe),
        "intensity_marks": json.dumps(description.marks and vars(description.marks)),
    }
    return xr.Dataset(variables, attrs=attrs)


def _is_described(data: xr.Dataset | None) -> bool:
    return data is not None and "intensity_format" in data.attrs


def _names(data: xr.Dataset) -> set[str]:
    return set(map(str, [*data.variables, *data.dims]))


def _without_description(data: xr.Dataset) -> xr.Dataset:
    """Return the part of `constant_data` that is the user's."""
    if not _is_described(data):
        return data
    ours = json.loads(data.attrs.get("intensity_variables", "null"))
    if ours is None:  # format 1 kept no list
        ours = [
            n for n in map(str, data) if n in packing.DIMS or n.startswith(("curve_", "prior_"))
        ]
    attrs = {key: value for key, value in data.attrs.items() if not key.startswith("intensity_")}
    return data.drop_vars(ours, errors="ignore").drop_attrs(deep=False).assign_attrs(attrs)


def _beside(users: xr.Dataset | None, described: xr.Dataset) -> xr.Dataset:
    """Join the user's data and a description. A name of ours that is also theirs gets a prefix."""
    users = _without_description(xr.Dataset() if users is None else users)
    renamed = {name: f"intensity_{name}" for name in sorted(_names(described) & _names(users))}
    ours = described.rename(renamed)
    lists = {
        "intensity_renamed": json.dumps(renamed),
        "intensity_variables": json.dumps(list(ours.variables)),
    }
    both = users.assign(ours.data_vars) if users.variables or users.attrs else ours
    return both.assign_attrs(described.attrs | lists)


def attach(result: Result, described: xr.Dataset) -> None:
    """Put what `describe` gave into a result, in place of any earlier description."""
    users = _compat.get_group(result, "constant_data")
    _compat.set_group(result, "constant_data", _beside(users, described))
    result.attrs.update(
        {key: described.attrs[key] for key in ("intensity_format", "intensity_model")}
    )
    keep_spare(result)


def keep_spare(result: Result) -> None:
    """Copy the description into its spare group, in a result that PyMC 6 made."""
    if isinstance(result, xr.DataTree):
        _compat.set_group(result, SPARE, described_in(result))


def described_in(result: Result) -> xr.Dataset:
    """Return a result's description, under the names that `describe` gave it."""
    if not _compat.is_result(result):
        raise TypeError(
            f"Expected the result of pymc_intensity.sample, not {type(result).__name__}."
        )
    groups = (_compat.get_group(result, name) for name in ("constant_data", SPARE))
    data = next(filter(_is_described, groups), None)
    if data is None:
        raise ValueError(
            "This result does not describe its events and curve. If it came from pm.sample, "
            "pass it through pymc_intensity.extend(idata, model) first."
        )
    if data.attrs["intensity_format"] > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {data.attrs['intensity_format']}, and this version reads "
            f"up to {FORMAT_VERSION}. Upgrade pymc-intensity."
        )
    renamed = json.loads(data.attrs.get("intensity_renamed", "{}"))
    data = data.drop_vars(list(_without_description(data).variables))
    if not renamed:
        return data
    attrs = {"intensity_renamed": "{}"}
    data = data.rename({new: old for old, new in renamed.items()})
    return data.assign_attrs(attrs, intensity_variables=json.dumps(list(data.variables)))


def recipe_in(described: xr.Dataset) -> dict[str, Any] | None:
    """Return the options that build the same model again, or None if they could not be stored."""
    recipe: dict[str, Any] | None = json.loads(described.attrs["intensity_recipe"])
    settings = json.loads(described.attrs["intensity_settings"])
    if recipe is not None and described.attrs["intensity_format"] == 1 and "components" in settings:
        # Their default number did not follow the events then.
        recipe["components"] = settings["components"]
    if recipe is not None and described.attrs["intensity_format"] < 4 and "first_shape" in settings:
        recipe["first_shape"] = settings["first_shape"]  # whose default was 0.1 then
    return recipe


def groups_to_save(result: Result) -> dict[str, xr.Dataset]:
    """Return a result's groups, with the description in `constant_data` and nowhere else."""
    names = [name for name in _compat.group_names(result) if name != SPARE]
    groups = {n: group for n in names if (group := _compat.get_group(result, n)) is not None}
    if not _is_described(groups.get("constant_data")):
        groups["constant_data"] = _beside(groups.get("constant_data"), described_in(result))
    return groups
