"""Handle variables whose length varies from draw to draw, as a hidden path's does.

PyMC needs one shape, so each draw is padded to a capacity. Such a variable's last dimensions are
`segment` and `field`, perhaps behind a prefix, and a row is unused if its second field is negative.
"""

import numpy as np
import xarray as xr

DIMS = ("segment", "field")
FIELDS = ["time", "form", "start"]
# Formats 1 to 3 called the fields so, a name that ArviZ 1 takes for the columns of its plots.
FORMER_FIELD = "column"


def _padded_variables(samples: xr.Dataset, field: str) -> list[xr.DataArray]:
    return [
        variable
        for variable in samples.values()
        if variable.ndim > 1
        and str(variable.dims[-2]).endswith(DIMS[0])
        and str(variable.dims[-1]).endswith(field)
        and list(variable[variable.dims[-1]].values) == FIELDS
    ]


def without_padding(samples: xr.Dataset) -> xr.Dataset:
    """Return the draws without unused rows, which would fill ArviZ's tables and plots."""
    for variable in _padded_variables(samples, DIMS[1]):
        longest = np.sum(variable.values[..., 1] >= 0, axis=-1).max(initial=1)
        if longest < variable.shape[-2]:
            samples = samples.isel({variable.dims[-2]: np.arange(longest)})
    return samples


def with_fields_renamed(samples: xr.Dataset) -> xr.Dataset:
    """Return the draws of a fit in formats 1 to 3, with the fields' dimension renamed."""
    former = {str(variable.dims[-1]) for variable in _padded_variables(samples, FORMER_FIELD)}
    return samples.rename({dim: dim.removesuffix(FORMER_FIELD) + DIMS[1] for dim in former})
