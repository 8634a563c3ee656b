"""Score where a backtest's forecasts put the events, by district."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.space.districts import Districts
from pymc_intensity.workflow.scoring.naive import NAIVE
from pymc_intensity.workflow.scoring.rules import TAIL
from pymc_intensity.workflow.summaries.forecast import Future
from pymc_intensity.workflow.summaries.places import by_district

# By default the districts are the boxes of a grid with so many along each side.
BOXES_A_SIDE = 16


def scored_districts(events: object, regions: Any) -> Districts | None:
    """Return the districts in which a backtest scores the places, or None without places."""
    if not isinstance(events, Events) or events._places is None:
        if regions is not None:
            raise ValueError("regions is for events that have places as well as times.")
        return None
    if regions is None:
        return Districts.boxes(events._places, BOXES_A_SIDE)
    if (districts := Districts.of(events._places, regions)).overlap:
        raise ValueError(
            "The regions of a backtest must not overlap, since their shares are scored."
        )
    return districts


def place_scores(
    events: Events,
    districts: Districts,
    edges: Array,
    futures: Mapping[str, Future],
    rng: np.random.Generator,
) -> list[dict[str, Any]]:
    """Return for each model the sums over one horizon from which `mean_place_scores` follow.

    The naive forecast gives each district its share of the earlier events, with half an event more
    for the average district.
    """
    record, points = events.record, events.in_space().record.tallies[0]
    first, number, _ = record.count_between(np.array([0, edges[0], edges[-1], record.length]))
    earlier, counts = (
        districts.counts(points[:first]),
        districts.counts(points[first : first + number]),
    )
    whole = tuple(np.array([0, length]) for length in events.in_space().record.lengths)
    sizes = districts.weights(whole).toarray()[0]

    def row(name: str, expected: Array, coverage: float) -> dict[str, Any]:
        ratios = (expected / expected.sum())[counts > 0] / (sizes / sizes.sum())[counts > 0]
        return {
            "model": name,
            "gain": counts[counts > 0] @ np.log(ratios),
            "events": counts.sum(),
            "place_coverage": coverage,
        }

    rows = [row(NAIVE, earlier + sizes / sizes.mean() / 2, np.nan)] if futures else []
    for name, future in futures.items():
        expected = by_district(future.fit, districts, edges[[0, -1]], future.exposed)[..., 0]
        low, high = np.quantile(rng.poisson(expected), [TAIL, 1 - TAIL], axis=0)
        rows.append(row(name, expected.mean(axis=0), np.mean((low <= counts) & (counts <= high))))
    return rows


def mean_place_scores(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Return by model the gain for one event, and the coverage of the districts' counts."""
    by_model = pd.DataFrame(rows).groupby("model")
    gains = by_model["gain"].sum() / by_model["events"].sum()
    return pd.DataFrame({"place_gain": gains, "place_coverage": by_model["place_coverage"].mean()})
