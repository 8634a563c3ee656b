"""Choose the shared effects from which a panel's series may depart, and their priors.

For series s and such an effect j,

    departureₛⱼ ~ Normal(0, shareⱼ · spread of j's group)

These are random effects. Each group, such as the levels or the waves of one cycle, has one spread,
which is estimated from all the series.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.custom_steps.log_linear.panel.problem import Departures
from pymc_intensity.models.log_linear.panel.sites import PanelSites
from pymc_intensity.models.log_linear.regression import SPREAD
from pymc_intensity.models.log_linear.term import Effect, stem_of
from pymc_intensity.models.log_linear.terms.calendar import Holidays
from pymc_intensity.models.log_linear.terms.cycle import Cycle
from pymc_intensity.models.log_linear.terms.linear import Linear, column_values
from pymc_intensity.models.log_linear.terms.smooth import Smooth
from pymc_intensity.models.log_linear.terms.trend import Drift, Intercept, Level
from pymc_intensity.models.priors import usual_prior

# The names of the spreads of the series' levels and of their trends.
LEVEL = "level_spread"
TREND = "trend_spread"
# The bounds on how many of a term's slowest waves can differ by series. They are judgements.
FEWEST_WAVES = 3
MOST_WAVES = 12
# A regression with more columns than this has one spread for all of them. It is a judgement.
MOST_COLUMNS_WITH_SEPARATE_SPREADS = 8


def spread_prior(name: str) -> Prior:
    """Return the default prior of the spread with this name."""
    return usual_prior(pm.HalfStudentT, 3, 1.0 if name == LEVEL else 0.3)


def departures_from(terms: list[Effect], sites: PanelSites, usual_events: float) -> Departures:
    """Return the departures that each series gets from the shared `terms`.

    The `terms` must be in the order of their effects. The more events a typical series has, the
    finer the waves in which it may depart.
    """
    waves = int(np.clip(round(usual_events ** (1 / 3) / 2), FEWEST_WAVES, MOST_WAVES))
    columns, shares, spreads, first = [], [], list[str](), 0
    for term in terms:
        for name, places, group_shares in _groups(term, sites, waves):
            while name in spreads:
                name = f"{name.removesuffix('_spread')}__spread"
            columns.append(first + places)
            shares.append(group_shares)
            spreads += [name] * len(places)
        first += len(term.ranks)
    return Departures(
        np.concatenate(columns),
        np.concatenate(shares),
        spreads,
        TREND if TREND in spreads else None,
    )


def _groups(term: Effect, sites: PanelSites, waves: int) -> Iterator[tuple[str, Array, Array]]:
    """Yield each spread's name, the indices of its weights in the term, and their shares of it."""
    if isinstance(term, Linear):
        yield from _regression_groups(term, sites)
    elif isinstance(term, Intercept | Drift):
        name = LEVEL if isinstance(term, Intercept) else "drift_spread"
        yield name, np.zeros(1, int), np.ones(1)
    elif type(term) in (Level, Cycle, Smooth, Holidays):
        places = np.flatnonzero(term.ranks <= np.unique(term.ranks)[:waves].max(initial=0))
        if len(places):
            falling = 1 / term.ranks[places]
            yield f"{term.stem}_spread", places, falling / np.linalg.norm(falling)


def _regression_groups(term: Linear, sites: PanelSites) -> Iterator[tuple[str, Array, Array]]:
    """Yield the groups of a regression's columns, as `_groups` does.

    Columns that never change within a series are left out, since a departure from their effect
    would be the same as a departure of the level.
    """
    varying = [sites.varies_in_time(column_values(column, sites)) for column in term.columns]
    places = np.flatnonzero(varying)
    if len(places) > MOST_COLUMNS_WITH_SEPARATE_SPREADS:
        yield "covariates_spread", places, np.full(len(places), 1 / SPREAD)
        return
    for k in places:
        yield (
            f"{stem_of(term.labels[k]) or 'covariate'}_spread",
            np.array([k]),
            np.full(1, 1 / SPREAD),
        )
