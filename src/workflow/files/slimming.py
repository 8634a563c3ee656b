"""Strip a result of all that follows from its draws, and make it whole again."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.numerics.threads import available_cores
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.extension import complete

FLAG = "intensity_slim"
# A variable with more numbers than this, a megabyte, is kept in single precision.
LARGE = 2**17


def slimmed(idata: Result, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return the groups without the grid, the derived variables and the log-likelihood."""
    fit, groups = Fit.read(idata), dict(groups)
    posterior = fit.samples.drop_vars(
        ["intensity", "category_intensity", *fit.curve.added], errors="ignore"
    )
    for name, variable in posterior.items():
        if variable.size > LARGE and variable.dtype == float:
            posterior[name] = variable.copy(data=fit.curve.compact(str(name), variable.values))
    if "log_likelihood" in groups:
        groups["log_likelihood"] = groups["log_likelihood"].drop_vars("events", errors="ignore")
    return groups | {"posterior": posterior}


def restore(result: Result) -> None:
    """Compute again, in place, what was left out of a slim file."""
    fit = Fit.read(result)
    single = {n: v.astype(float) for n, v in fit.samples.items() if v.dtype == np.float32}
    _compat.set_group(result, "posterior", fit.samples.assign(single))
    complete(replace(fit, threads=min(4, available_cores())), False)
