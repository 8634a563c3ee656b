"""Decide which cells LOO leaves out in which refit, within its budget."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting import refit
from pymc_intensity.workflow.progress import with_progress

# The budgets are in the nominal seconds of `refit.refit_seconds`, and are judgements of what a user
# will wait. Each unit of `refits` buys this much.
USUAL_WORK = 0.5
# Where cells that have failed would be left over, each unit buys a whole refit. If one costs more
# than `COSTLY`, it buys `MORE_WORK` instead.
COSTLY = 6.0
MORE_WORK = 2.0
# By dimension, the share of the window's side that must part two cells of one refit.
APART = {1: 1 / 40, 2: 1 / 5, 3: 1 / 3}
# One refit leaves out at most this share of the cells, so that it stays close to the whole fit.
MOST_LEFT_OUT = 0.1


def dealt(record: Record, cells: Array, refits: int) -> list[list[int]]:
    """Deal the positions in `cells` out to the refits, one each if there are enough refits.

    Otherwise cells that lie far apart share one, since each says little about the rate in the
    others. The first in `cells` have the first choice, and any that fit nowhere are left over.
    """
    places = (record.cells.lower + record.cells.upper)[cells] / 2 / record.lengths
    groups: list[list[int]] = [[] for _ in range(min(refits, len(cells)))]
    for k, place in enumerate(places):
        for group in sorted(groups, key=len):
            gaps = np.abs(places[group] - place)
            gaps = np.minimum(gaps, 1 - gaps) if record.periodic else gaps
            room = not group or len(group) + 1 <= MOST_LEFT_OUT * len(record.cells)
            if room and (gaps.max(axis=1) >= APART[record.ndim]).all():
                group.append(k)
                break
    return groups


def _one_each(cells: Array, refits: int) -> list[list[int]]:
    """Give each refit one subject, since every subject bears on what all the others share."""
    return [[k] for k in range(min(refits, len(cells)))]


def scheduled(
    fit: Fit, cells: Array, failed: int, refits: float, seconds: float | None, label: str
) -> Iterator[list[int]]:
    """Yield the groups of cells to refit, for as long as the budget lasts.

    The first `failed` of the `cells` have failed, and the others are only near the limit.
    """
    if not len(cells) or not refits:
        return
    each, began = refit.refit_seconds(fit), time.monotonic()
    number = int(min(refits, len(cells)))
    deal = partial(dealt, fit.events.record) if fit.spells is None else _one_each
    if seconds is None:
        few = max(refits * MORE_WORK / each, each <= refits * COSTLY)
        most = int(min(number, few)) if each > COSTLY else number
        number = int(min(number, refits * USUAL_WORK / each))
        while number < most and sum(map(len, deal(cells[:failed], number))) < failed:
            number += 1
    groups = deal(cells, number)
    for done, group in enumerate(with_progress(groups, f"Refitting {label}")):
        spent = time.monotonic() - began
        if seconds is not None and spent + (spent / done if done else each) > seconds:
            return
        yield group
