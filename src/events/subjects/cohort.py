"""Present spells as the series of a panel, and describe them."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from pymc_intensity.events.describe import per_unit, plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.by_series import Name
from pymc_intensity.events.storage.spells import Spells


class LazySubjects(Mapping[Name, Events]):
    """Each subject's `Events` by name. They are made on request, so there can be very many."""

    def __init__(self, spells: Spells) -> None:
        self._spells = spells

    @cached_property
    def _places(self) -> dict[Name, int]:
        return {name: s for s, name in enumerate(self)}

    def __getitem__(self, name: Name) -> Events:
        axis, record, table = self._spells.of_subject(self._places[name])
        return Events._assemble(axis, record, None, table)

    def __iter__(self) -> Iterator[Name]:
        return iter(self._spells.names.tolist())

    def __len__(self) -> int:
        return len(self._spells.names)


def describe_spells(spells: Spells) -> tuple[str, dict[str, str]]:
    """Return the title and the rows of the summary that a panel of subjects shows."""
    at_risk, counts = spells.time_at_risk, spells.counts
    rows = {
        "window": spells.axis.window_text,
        "at risk": f"for {at_risk.min():.4g} to {at_risk.max():.4g} each, "
        f"with a median of {np.median(at_risk):.4g}",
        "events": f"up to {counts.max():,} for a subject; {np.sum(counts == 0):,} have none",
    }
    if spells.step:
        rows["resolution"] = f"{spells.step:.6g}"
    if spells.covariates is not None:
        rows["covariates"] = ", ".join(spells.covariates.names)
    rate = len(spells.event_times) / np.sum(spells.amounts * (spells.stops - spells.starts))
    rows["mean rate"] = f"{rate:.4g} {per_unit(spells.axis)} at risk"
    events, subjects = len(spells.event_times), len(spells.names)
    return f"Panel: {plural(events, 'event')} of {plural(subjects, 'subject')}", rows
