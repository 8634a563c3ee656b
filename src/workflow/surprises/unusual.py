"""This module holds `unusual`, which lists the episodes of a fit as a table."""

import pandas as pd

from pymc_intensity._compat import Result
from pymc_intensity.events import checks
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.surprises.episodes import LEVEL, episodes_of, table_of
from pymc_intensity.workflow.surprises.panel_unusual import unusual_in_panel


def unusual(idata: Result, *, level: float = LEVEL) -> pd.DataFrame:
    """List the days and stretches whose counts the rest of the record would not lead one to expect.

    The fit gives the cycles and the covariates' effects. Each stretch is judged with its own counts
    hidden, against a level that drifts and jumps and against the record's usual noise. So a change
    that lasts is not listed, unless it falls within the record's last quarter.

    Parameters
    ----------
    idata : result of `sample`
        Of any model in time. Where events trigger others, what they trigger is expected.
    level : float
        The chance that anything is listed in a record that has nothing unusual.

    Returns
    -------
    pandas.DataFrame
        A row for each stretch, in the order of time: its `start` and `end`, the `observed` count,
        and the `expected` one with its 95% range from `lower` to `upper`. The `p_value` allows for
        all the stretches that were looked at. `plot_unusual` marks them. A panel's table starts
        with the `series`, which is None for the total of all. One series is unusual only where it
        departs from what the others did at the time.
    """
    fit, level = Fit.read(idata), checks.probability("level", level)
    return unusual_in_panel(fit, level) if fit.is_panel else table_of(fit, episodes_of(fit, level))
