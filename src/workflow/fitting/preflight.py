"""Whatever would lose a run at its end is refused before it starts."""

import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.traversal import ancestors

from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity.models.builder import description_of, descriptions_of
from pymc_intensity.models.curve_roles import ManySeries
from pymc_intensity.models.marks import MARK_VARIABLES
from pymc_intensity.workflow.fit import check_size
from pymc_intensity.workflow.fitting.extension import check_names


def needed_variables(model: pm.Model) -> tuple[str, ...]:
    names = tuple(name for own in descriptions_of(model) for name in own.curve.variables)
    return names + (MARK_VARIABLES if description_of(model).marks else ())


def check_model(model: pm.Model, draws: int) -> None:
    """`draws` counts those of all chains."""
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
    return isinstance(description_of(model).curve, ManySeries)


def room_for_draws(model: pm.Model, chains: int, size: int) -> int:
    """How many a chain can have in a result of this `size` in bytes."""
    return size // (8 * chains * numbers_per_draw(model))


def numbers_per_draw(model: pm.Model) -> int:
    """In the result."""
    record = description_of(model).events.record
    shapes = (model.named_vars_to_dims.get(variable.name, ()) for variable in model.unobserved_RVs)
    own = sum(math.prod(len(model.coords.get(dim) or [0]) for dim in dims) for dims in shapes)
    cells = len(model.coords["cell"]) if is_panel(model) else len(record.cells)
    return own + cells + math.prod(map(len, record.grid))


def check_starts(model: pm.Model, step: KernelStep, options: dict[str, Any]) -> None:
    """Every chain's, since in a worker a bad one would come to light only when its turn came."""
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
