"""Say by LOO whether the maps of a panel's types differ at all."""

import numpy as np
import pandas as pd

from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.scoring.importance import efficiency_of, smoothed_scores
from pymc_intensity.workflow.summaries.types import types_of

# LOO uses at most so many draws, and takes so many points at once, which bounds its memory.
DRAWS = 2000
POINTS_AT_ONCE = 10_000
# A difference in LOO counts from so many standard errors on, as is usual.
STANDARD_ERRORS = 2.0
# And it must be at least this large, since below that the standard error is itself unreliable
# (Sivula et al., 2020).
LEAST_DIFFERENCE = 4.0


def compare_types(idata: Result) -> pd.Series:
    """Say by LOO whether the types' maps differ, in the fit of a panel of patterns.

    Each point's type is predicted from its place and from all the other points, and also from the
    other points' overall shares alone.

    Returns
    -------
    pandas.Series
        `elpd_diff`, what the place adds to the log predictive density of the types; its standard
        error `dse`; the `gain` for one point; and whether the maps `differ`, which they do if
        `elpd_diff` is above both 4 and twice `dse`.
    """
    fit = Fit.of(idata)
    curve, points = fit.type_shares("compare_types"), fit.events.record.tallies[0]
    (names, codes), efficiency, scores = types_of(fit), efficiency_of(fit), [np.zeros(0)]

    def terms(part: slice) -> Array:
        logs, every = curve.log_shares(points[part]), np.arange(len(codes[part]))
        width = len(names) * len(every)
        return fit.map(lambda d: logs(d)[:, codes[part], every], width, most=DRAWS, progress=None)

    for first in range(0, len(points), POINTS_AT_ONCE):
        scores.append(smoothed_scores(terms(slice(first, first + POINTS_AT_ONCE)), efficiency)[0])
    # Under Jeffreys's prior, each type has half a point more than it was seen with.
    alike = np.log((np.bincount(codes)[codes] - 0.5) / (len(codes) - 1 + len(names) / 2))
    gains = np.concatenate(scores) - alike
    total, error = (
        float(gains.sum()),
        float(np.sqrt(len(gains) * gains.var())) if len(gains) else 0.0,
    )
    differ = total > max(STANDARD_ERRORS * error, LEAST_DIFFERENCE)
    return pd.Series(
        {"elpd_diff": total, "dse": error, "gain": total / max(len(gains), 1), "differ": differ}
    )
