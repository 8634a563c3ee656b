"""Refuse, before sampling starts, whatever would lose the run at its end."""

import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.traversal import ancestors

from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity.models.builder import description_of, descriptions_of
from pymc_intensity.models.marks import MARK_VARIABLES
from pymc_intensity.models.special_curves import PanelRates
from pymc_intensity.workflow.fit import check_size
from pymc_intensity.workflow.fitting.extension import check_names


def needed_variables(model: pm.Model) -> tuple[str, ...]:
    """Return the names of the variables that the result must record."""
    names = tuple(
        name for described in descriptions_of(model) for name in described.curve.variables
    )
    return names + (MARK_VARIABLES if description_of(model).marks else ())


def check_model(model: pm.Model, draws: int) -> None:
    """Raise an error if this model's result could not be completed with so many `draws` in all."""
    description = description_of(model)
    check_names(model)
    recorded = {variable.name for variable in model.unobserved_RVs}
    if fixed := [name for name in needed_variables(model) if name not in recorded]:
        raise ValueError(
            f"The curve needs draws of {fixed[0]!r}, which this model no longer samples, as after "
            f"pm.do. To fix a hyperparameter, give {description.name} a number for it."
        )
    for name, prior in description.priors.items():
        if prior.row is None and name in recorded:
            inputs = model[name].owner.inputs
            parents = set(ancestors(inputs, blockers=model.basic_RVs)) & rvs_in_graph(inputs)
            if parents - set(model.basic_RVs):
                raise ValueError(
                    f"The prior of {name} has a random parameter that is no variable of this "
                    "model. Make it with .dist(), and add it: model.register_rv(it, 'its_name')."
                )
            _ = prior.quantiles  # which an improper prior lacks
    advice = "Take fewer draws, or add the counts up into longer intervals."
    check_size(draws * numbers_per_draw(model), advice)


def is_panel(model: pm.Model) -> bool:
    return isinstance(description_of(model).curve, PanelRates)


def room_for_draws(model: pm.Model, chains: int, size: int) -> int:
    """Return how many draws each chain can have in a result of this `size` in bytes."""
    return size // (8 * chains * numbers_per_draw(model))


def numbers_per_draw(model: pm.Model) -> int:
    """Return how many numbers the result holds for each draw."""
    record = description_of(model).events.record
    shapes = (model.named_vars_to_dims.get(variable.name, ()) for variable in model.unobserved_RVs)
    of_variables = sum(
        math.prod(len(model.coords.get(dim) or [0]) for dim in dims) for dims in shapes
    )
    has_more_cells = is_panel(model) or description_of(model).curve.by_subject
    cells = len(model.coords["cell"] if has_more_cells else record.cells)
    return of_variables + cells + math.prod(map(len, record.grid))


def check_starts(model: pm.Model, step: KernelStep, options: dict[str, Any]) -> None:
    """Check every chain's start now, since a worker would meet a bad one only in its turn."""
    if options.get("initvals") is None:
        return
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=options["initvals"], jitter_rvs=set(), chains=options["chains"]
    )
    with np.errstate(all="ignore"):
        for make in makers:
            step.check_start(point := make(0))
            if not np.isfinite(step.kernel.log_density(*step.read(point))):
                raise ValueError("The model gives the starting values no density. Change initvals.")
