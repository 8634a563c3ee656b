"""Read a result whose model observed several sets of events, one for each call of `observe`."""

import json
from dataclasses import replace

import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.workflow.description import OTHERS, described_in
from pymc_intensity.workflow.fit import Fit

SET = "cell_set"
"""The coordinate of the log-likelihood that names each cell's set, where there are several."""


def described_sets(result: Result) -> dict[str, xr.Dataset]:
    """Return each set's description by its name, in the order in which they were observed."""
    names = [name for name in _compat.group_names(result) if name.startswith(OTHERS)]
    names.sort(key=lambda name: int(name.removeprefix(OTHERS)))
    descriptions = [described_in(result), *(_compat.get_group(result, name) for name in names)]
    return {
        json.loads(described.attrs["intensity_settings"]).get("observed", "events"): described
        for described in descriptions
        if described is not None
    }


def has_several_sets(result: Result) -> bool:
    return any(name.startswith(OTHERS) for name in _compat.group_names(result))


def fits_by_set(fit: Fit) -> dict[str, Fit]:
    """Return a `Fit` for each set, all with the same draws."""
    return {
        name: replace(Fit.described_by(fit.result, described, fit.group), threads=fit.threads)
        for name, described in described_sets(fit.result).items()
    }
