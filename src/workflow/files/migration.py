"""Bring a fit that an earlier release saved up to what today's results hold."""

import json
from typing import Any

import xarray as xr

from pymc_intensity.models import padding
from pymc_intensity.models.composite import member_name

SAMPLE_DIMS = "sample_dims"
"""The attribute, a list of names, by which ArviZ 1 finds a group's chains and draws."""


def migrated(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return a saved fit's groups in today's form.

    Formats 1 to 3 kept a path's padding, and stored lists among the attributes as JSON.
    """
    described = groups["constant_data"]
    if described.attrs["intensity_format"] > 3:
        return groups
    curve = json.loads(described.attrs["intensity_curve"])
    _note_capacities(curve, groups.get("posterior", groups.get("prior", xr.Dataset())), "")
    groups = groups | {"constant_data": described.assign_attrs(intensity_curve=json.dumps(curve))}
    for name, group in groups.items():
        group = padding.without_padding(padding.with_fields_renamed(group))
        if str(group.attrs.get(SAMPLE_DIMS)).startswith('["'):
            group = group.assign_attrs({SAMPLE_DIMS: json.loads(group.attrs[SAMPLE_DIMS])})
        groups[name] = group
    return groups


def _note_capacities(curve: dict[str, Any], samples: xr.Dataset, prefix: str) -> None:
    """Give each saved curve that has a path the capacity which its padding shows, in place."""
    if curve["kind"] == "markov_modulated" and f"{prefix}path" in samples:
        curve["fields"].setdefault("capacity", samples[f"{prefix}path"].shape[-2])
    for k, member in enumerate(curve["fields"].get("members", [])):
        inner = member_name(k, "") if curve["kind"] == "ensemble" else ""
        _note_capacities(member, samples, prefix + inner)
