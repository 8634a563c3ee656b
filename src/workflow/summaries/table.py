"""Give a fit's curve and its band as a table."""

import numpy as np
import pandas as pd

from pymc_intensity._compat import Result
from pymc_intensity.events import checks
from pymc_intensity.events.axis import AXIS_NAMES
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.workflow.fit import Fit


def curve_table(idata: Result, prob: float = 0.95) -> pd.DataFrame:
    """Tabulate the rate's `mean`, `median` and band from `lower` to `upper`, on the result's
    grid.
    """
    fit, tail = Fit.of(idata), (1 - checks.probability("prob", prob)) / 2
    axis, points = fit.events.axis, product_points(fit.events.record.grid)
    values = fit.intensity_on_grid(fit.events.record.grid).reshape(-1, len(points))
    names = ("time",) if axis.ndim == 1 else AXIS_NAMES[: axis.ndim]
    columns = {name: axis.labels(points[:, k], k) for k, name in enumerate(names)}
    bands = zip(
        ("median", "lower", "upper"),
        np.quantile(values, [0.5, tail, 1 - tail], axis=0),
        strict=True,
    )
    table = pd.DataFrame(columns | {"mean": values.mean(axis=0)} | dict(bands))
    return table[fit.events.record.inside(points)].reset_index(drop=True)
