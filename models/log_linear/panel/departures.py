"""From which of the shared effects each series departs, and under which spread."""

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

LEVEL, TREND = "level_spread", "trend_spread"
FEWEST_WAVES, MOST_WAVES = 3, 12
MOST_OWN_SPREADS = 8  # columns of a regression, beyond which they have one spread between them


def spread_prior(name: str) -> Prior:
    return usual_prior(pm.HalfStudentT, 3, 1.0 if name == LEVEL else 0.3)


def departures_from(terms: list[Effect], sites: PanelSites, usual_events: float) -> Departures:
    """Of terms in the order of their effects. With more events, a series has finer waves."""
    waves = int(np.clip(round(usual_events ** (1 / 3) / 2), FEWEST_WAVES, MOST_WAVES))
    columns, shares, spreads, first = [], [], list[str](), 0
    for term in terms:
        for name, places, own_shares in _groups(term, sites, waves):
            while name in spreads:
                name = f"{name.removesuffix('_spread')}__spread"
            columns.append(first + places)
            shares.append(own_shares)
            spreads += [name] * len(places)
        first += len(term.ranks)
    return Departures(
        np.concatenate(columns),
        np.concatenate(shares),
        spreads,
        TREND if TREND in spreads else None,
    )


def _groups(term: Effect, sites: PanelSites, waves: int) -> Iterator[tuple[str, Array, Array]]:
    """For each spread: its name, the places of its weights in the term, and their shares of it."""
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
    """A series cannot depart from the effect of what never changes in it, but by its level."""
    varying = [sites.varies_in_time(column_values(column, sites)) for column in term.columns]
    places = np.flatnonzero(varying)
    if len(places) > MOST_OWN_SPREADS:
        yield "covariates_spread", places, np.full(len(places), 1 / SPREAD)
        return
    for k in places:
        yield (
            f"{stem_of(term.labels[k]) or 'covariate'}_spread",
            np.array([k]),
            np.full(1, 1 / SPREAD),
        )
