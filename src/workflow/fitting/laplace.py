"""Make quick fits, from a Laplace approximation that exact sweeps mend where it is poor.

The approximation itself is the kernel's `laplace`. This module chooses the number of draws, and
falls back on a brief run of the exact sampler.
"""

import time

import numpy as np
import pymc as pm

from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.custom_steps.distributions.densities import LOWER, Bounds
from pymc_intensity.custom_steps.hyperparameters import rows_and_medians
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread
from pymc_intensity.custom_steps.step import Plan, Point, plan_of
from pymc_intensity.events.checks import positive_integer
from pymc_intensity.events.panels.limits import check_cells
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.part import quick_deterministics
from pymc_intensity.workflow.checks.diagnostics import APPROXIMATE, BRIEF_ESS, BRIEF_RHAT
from pymc_intensity.workflow.fit import MAX_BYTES
from pymc_intensity.workflow.fitting.preflight import check_model, is_panel, room_for_draws
from pymc_intensity.workflow.fitting.rounds import Goal, as_result, draw_until
from pymc_intensity.workflow.progress import status

CHAINS = 4
# The draws in each chain. They are independent, so 1,000 in all give steady intervals.
DRAWS = 250
# However large a draw is, each chain has at least so many.
FEWEST_DRAWS = 25
# A panel takes as many draws as fit into a light result, in bytes, but at least `PANEL_DRAWS` a
# chain unless those would make it heavier than the second size. All three are judgements.
LIGHT_PANEL = 2**28
HEAVY_PANEL = 2**31
PANEL_DRAWS = 100
# A brief exact run starts from the approximation, so it needs little tuning.
BRIEF_TUNING = 50
SERVED = (
    "It serves additive with a trend of its own, and self_exciting on a constant or on such a "
    "background."
)
PLAIN = "This fit is approximate: its draws come from a Laplace approximation."
MENDED = (
    "This fit is approximate. A Laplace approximation alone would be poor, since {}, so the "
    "draws come from a brief run of the exact sampler."
)


def obstacle(model: pm.Model) -> str | None:
    """Return a sentence on why a model has no quick fit, or None if it has one."""
    described, plan = description_of(model), plan_of(model)
    if plan is None or not plan.kernel.has_laplace:
        parts = [described.settings.get(option) for option in ("trend", "background")]
        named = [part for part in parts if isinstance(part, str) and part != "field"]
        whole = " on ".join([described.name, *named[:1]])
        return f"{whole} has no Laplace approximation. {SERVED}"
    claimed = plan.claimed()
    if others := [variable.name for variable in model.free_RVs if variable not in claimed]:
        return (
            f"The Laplace approximation of {described.name} cannot account for {others[0]!r}, "
            "because of its prior or of a term that was added to the model."
        )
    if not claimed:
        return f"This {described.name} model has no variable left to fit."
    quick = quick_deterministics(model)
    if others := [variable.name for variable in model.deterministics if variable.name not in quick]:
        return f"A quick fit compiles nothing, so it cannot record the added {others[0]!r}."
    return None


def approximate(
    model: pm.Model,
    draws: int | None = None,
    *,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
) -> Result:
    """Make a quick fit, and return it as `pm.sample` would, but marked as approximate."""
    if (fault := obstacle(model)) is not None:
        raise ValueError(f"{fault} Leave out method=, and it is sampled exactly.")
    plan, chains = plan_of(model), positive_integer("chains", chains or CHAINS)
    assert plan is not None
    room = room_for_draws(model, chains, MAX_BYTES // 2)
    if draws is not None:
        size = positive_integer("draws", draws)
    elif is_panel(model):
        size = _panel_draws(model, chains)
    else:
        size = int(np.clip(room, FEWEST_DRAWS, DRAWS))
    check_model(model, chains * size)
    cores, rng = cores or available_cores(), np.random.default_rng(random_seed)
    with one_blas_thread():
        try:
            result, note = _from_approximation(plan, chains, size, cores, rng), PLAIN
        except PoorApproximationError as cause:
            note = MENDED.format(cause)
            most = min(max(2 * room, size), plan.kernel.most_brief_draws) if draws is None else size
            goal = Goal(
                2 * BRIEF_ESS, most, (1 + BRIEF_RHAT) / 2, 0 if draws is None else size, True
            )
            start = _plain_start(plan)
            step = plan.step(model=model, sweeps=1, initial_point=start)
            with status(bool(progressbar)) as report:
                run = BRIEF_TUNING, chains, min(chains, cores), rng, report
                result = draw_until(model, step, start, goal, *run)
    result.attrs[APPROXIMATE] = result["posterior"].attrs["approximation"] = note
    return result


def _panel_draws(model: pm.Model, chains: int) -> int:
    """Return a panel's draws per chain. Each holds two numbers for every count of every series."""
    check_cells(len(model.coords["cell"]), has_few_draws=chains < CHAINS)
    light, heavy = (room_for_draws(model, chains, size) for size in (LIGHT_PANEL, HEAVY_PANEL))
    return int(np.clip(min(max(light, PANEL_DRAWS), heavy), FEWEST_DRAWS, DRAWS))


def log_evidence(model: pm.Model, cores: int | None = None) -> float:
    """Return the approximate log evidence of an additive rate in time, or −∞ if that fails.

    The rate may have triggering. The value compares models of the same events that are all
    overdispersed, or none of them.
    """
    plan = plan_of(model)
    assert plan is not None
    try:
        with one_blas_thread():
            return plan.kernel.log_evidence(
                *rows_and_medians(plan.hyper), cores or available_cores()
            )
    except PoorApproximationError:
        return -np.inf


def _from_approximation(
    plan: Plan, chains: int, draws: int, cores: int, rng: np.random.Generator
) -> Result:
    """Draw from the kernel's Laplace approximation, and label the draws as chains."""
    began = time.perf_counter()
    state, hyper = plan.kernel.laplace(*rows_and_medians(plan.hyper), chains * draws, rng, cores)
    by_name = {variable.name: values for variable, values in zip(plan.state, state, strict=True)}
    for hyperparameter, values in zip(plan.hyper, hyper.T, strict=True):
        if hyperparameter.variable is not None:
            by_name[hyperparameter.variable.name] = values
    names = [variable.name for variable in plan.model.free_RVs]
    samples = {
        name: by_name[name].reshape(chains, draws, *by_name[name].shape[1:]) for name in names
    }
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": 0}
    return as_result(plan.model, samples, {"sweeps": np.zeros((chains, draws), int)}, attrs)


def _plain_start(plan: Plan) -> Point:
    """Return a start of zeros and the priors' medians, since PyMC's would have to be compiled."""
    model, priors, point = plan.model, description_of(plan.model).priors, {}
    for variable in model.free_RVs:
        value = np.zeros(
            [len(model.coords[d]) for d in model.named_vars_to_dims.get(variable.name, ())]
        )
        if variable.dtype.startswith("int"):
            value = value.astype(variable.dtype)
        if (prior := priors.get(variable.name)) and prior.row:
            value = np.array(Bounds(*prior.row[LOWER:]).forward(prior.quantile(0.5)))
        point[model.rvs_to_values[variable].name] = value
    return point
