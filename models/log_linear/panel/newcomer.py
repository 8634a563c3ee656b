"""Model a further series, with the fit of a panel as its prior.

    log λ(t) = level + x(t) · weights + shared_noise(t) + noise(t)
    weightⱼ ~ Normal(centreⱼ, spreadⱼ)

The centre is the shared effect's posterior mean. The spread combines that effect's posterior
variance with the variance of the series' departures from it. All else that the series share is
taken as known. So this is an ordinary additive model, with an ordinary step.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.log_linear.blocks import Block, FixedSpreads
from pymc_intensity.events import Events
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.panels.common_axis import lead_of
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder
from pymc_intensity.models.log_linear.mesh import Steps
from pymc_intensity.models.log_linear.panel.shared_path import SharedPath
from pymc_intensity.models.log_linear.panel.sites import common_steps
from pymc_intensity.models.log_linear.term import TERMS, Effect, Term
from pymc_intensity.models.log_linear.terms.noise import Noise
from pymc_intensity.models.log_linear.variables import Variables

# A series without history is given this exposure on one interval, which stands for none.
NEGLIGIBLE_EXPOSURE = 1e-6
# The largest ratio between the series's median interval and the panel's. It is a judgement.
MOST_INTERVAL_RATIO = 1.2


def without_history(summary: dict[str, Any]) -> Events:
    """Return an empty series that ends when the panel does, and has almost no exposure."""
    common, (start, end) = Axis.from_dict(summary["axis"]), summary["edges"][-2:]
    first = common.labels(np.array([start]))[0]
    axis = (
        replace(common, lower=(first,), upper=(first + end - start,)) if not common.dated else None
    )
    axis = axis or replace(common, origin=first, upper=(end - start,))
    edges = np.array([0, axis.lengths[0]])
    record = Record(axis.lengths, axis.tolerance, Exposure(edges, np.full(1, NEGLIGIBLE_EXPOSURE)))
    if summary["is_counts"]:
        record = replace(record, breaks=edges, counts=np.zeros(1, np.int64))
    else:
        record = replace(record, points=np.zeros((0, 1)))
    table = None
    if summary["covariates"]:
        row, names, levels = summary["covariates"]
        table = Covariates((edges,), np.array([row]), names, levels)
    return Events._assemble(axis, record, None, table)


def _check_match(events: Events, summary: dict[str, Any]) -> None:
    """Raise a ValueError unless the events are of the same kind as the panel's series."""
    series_axis, panel_axis, record = events.axis, Axis.from_dict(summary["axis"]), events.record
    pairs = {
        "kind of data": [
            "counts" if x else "times" for x in (record.is_counts, summary["is_counts"])
        ],
        "kind of times": [
            "dates" if axis.dated else "numbers" for axis in (series_axis, panel_axis)
        ],
        "unit": [axis.unit or "none" for axis in (series_axis, panel_axis)],
        "time zone": [axis.zone or "none" for axis in (series_axis, panel_axis)],
        "exposure": [
            "given" if axis.exposed else "not given" for axis in (series_axis, panel_axis)
        ],
    }
    if series_axis.folded:
        raise ValueError("A panel can be the prior of events that are not folded, and these are.")
    for what, (ours, theirs) in pairs.items():
        if ours != theirs:
            raise ValueError(
                f"The events do not match the panel in priors: their {what} is {ours}, and the "
                f"panel's is {theirs}."
            )
    if record.is_counts:
        ours = np.median(record.cells.upper - record.cells.lower)
        if (
            not 1 / MOST_INTERVAL_RATIO
            < ours / (theirs := np.median(np.diff(summary["edges"])))
            < MOST_INTERVAL_RATIO
        ):
            raise ValueError(
                f"The events do not match the panel in priors: their intervals are {ours:.4g} "
                f"long, and the panel's {theirs:.4g}. Count them in the same intervals."
            )


class NewcomerVariables(Variables):
    """The variables of a further series, built from the summary of a panel's fit.

    The variable `effects` holds the series's departures. The weights are those plus the `centres`.
    """

    def __init__(self, builder: Builder, summary: dict[str, Any]) -> None:
        events, edges = builder.events, np.array(summary["edges"])
        _check_match(events, summary)
        lead, width = lead_of(events.axis, Axis.from_dict(summary["axis"])), summary["width"]
        knots = common_steps(events, [events], width).edges[0]
        self.mesh = Steps.of(events, width, knots, may_thin=False)
        traits = {name: list(parameters) for name, parameters in summary["traits"].items()}
        super().__init__(builder, summary["level"], replace(self.mesh.sites(events), lead=lead), {})
        self.centres, self.known_spreads = summary["centres"], np.array(summary["spreads"])
        for (kind, term_fields), hyper in zip(summary["terms"], summary["hyper"], strict=True):
            self._add_known(TERMS[kind](**term_fields), hyper)
        if "shared_noise" in summary:
            path, scale, time = summary["shared_noise"]
            if not edges[0] < lead + events.record.length / 2 < edges[-1]:
                # The panel saw little of this time, so the series's own noise stands for both.
                traits["noise_scale"][0] = np.log(np.hypot(np.exp(traits["noise_scale"][0]), scale))
                scale = 0.0
            self._add_path(SharedPath("shared_noise", edges, np.array(path), scale, time))
            self.priors = {n: pm.LogNormal.dist(*traits[n]) for n in ("noise_scale", "noise_time")}
            self.add([Noise("noise", knots, events.record.is_counts)])
        if "overdispersion" in traits:
            builder.overdisperse(True, pm.LogNormal.dist(*traits["overdispersion"]))

    def _add_known(self, term: Term, hyper: dict[str, float]) -> None:
        """Add one of the panel's terms, with its hyperparameters fixed at these values."""
        self.names[term] = {role: f"{term.stem}_{role}" for role in hyper}
        self.entries[term] = term.entries(self.sites)
        self.builder.fixed |= {self.names[term][role]: value for role, value in hyper.items()}

    def _add_path(self, term: SharedPath) -> None:
        """Add the panel's shared noise, with its weight fixed at 1."""
        self.names[term], self.entries[term] = {}, term.entries(self.sites)
        self.builder.fixed[term.variable], self.weights[term] = 1.0, pt.as_tensor(np.float64(1))

    def _spreads_of(self, term: Effect) -> Tensor:
        return pt.as_tensor(self.known_spreads[self.log_rate.stretches[term]])

    def _block_of(self, term: Effect) -> Block:
        return FixedSpreads(self.known_spreads[self.log_rate.stretches[term]])

    def _offsets(self, sites: Array) -> Array:
        zeros = {"effects": np.zeros((1, len(self.known_spreads)))}
        zeros["noise"] = np.zeros((1, len(self.builder.model.coords.get("knot", ()))))
        return self.log_rate.evaluator(sites)(zeros)[0] - np.log(self.builder.record.mean_rate)
