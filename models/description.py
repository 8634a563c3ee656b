"""What a model tells the workflow about each set of events that it observes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.events import Events
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.special_curves import PanelRates


@dataclass(frozen=True, eq=False)
class Description:
    """What a model tells the workflow. `terms` are the variables that it was built with.

    `reviewed` gives the curve as draws from the posterior leave it, where they can change it.
    `chose_resolution` says that the model, and not the user, decided how fine the curve can be.
    """

    name: str
    events: Events
    curve: Curve
    settings: dict[str, Any]
    priors: dict[str, Hyperparameter]
    terms: list[Tensor]
    marks: Any = None
    recipe: dict[str, Any] | None = None
    reviewed: Callable[[Draws], Curve] | None = None
    chose_resolution: bool = False

    @property
    def why_not_recounted(self) -> str | None:
        """Why counts per cell cannot stand in for these events, if they cannot."""
        if isinstance(self.curve, PanelRates):
            return "a panel's series are part of its curve"
        if self.curve.by_subject:
            return "a subject's count does not give the times of its events"
        if self.events._places is not None:
            return "counts do not give the events' places"
        if self.curve.looks_back:
            return "its rate depends on the times of earlier events, which counts do not give"
        return "events in space are kept as points" if self.events.ndim > 1 else None

    def recounted(self, counts: Array) -> Self:
        """Return the description of a copy of the model that observes these counts in its cells."""
        if self.why_not_recounted:
            raise ValueError(
                f"This {self.name} model was given other counts, as by pm.observe, but "
                f"{self.why_not_recounted}. Draw whole events with simulate_events, and build the "
                "model on those."
            )
        record, cells = self.events.record, self.events.record.cells
        if counts.shape != cells.counts.shape or (counts < 0).any():
            raise ValueError(
                f"This model observes a count of at least 0 for each of its {len(cells):,} cells, "
                "as pm.draw gives them. For other events, build the model on those."
            )
        every = np.zeros(len(cells.observed), np.int64)
        every[cells.observed] = counts
        record = replace(record, points=None, breaks=cells.edges[0], counts=every, step=0.0)
        events = Events._assemble(self.events.axis, record, None, self.events._covariates)
        return replace(self, events=events, curve=self.curve.unsummarised(), marks=None)


def as_observed(described: Description, variable: Tensor, model: pm.Model) -> Description:
    """Return the description for the counts that the model really observes.

    A copy that `pm.observe` made still carries the original's description.
    """
    original = next((term for term in described.terms if term.name == variable.name), variable)
    if original is variable or variable not in model.observed_RVs:
        return described
    before, now = map(_values, (original.tag.observations, model.rvs_to_values[variable]))
    return described if np.array_equal(before, now) else described.recounted(now)


def _values(data: Tensor) -> Array:
    return np.asarray(data.data if isinstance(data, Constant) else data.eval(mode="FAST_COMPILE"))
