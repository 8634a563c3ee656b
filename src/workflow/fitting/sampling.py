"""`sample`: from a model to the uniform result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import get_default_mode

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread
from pymc_intensity.custom_steps.step import chosen_moves, plan_of, plans_of, standing_aside
from pymc_intensity.events.checks import positive_integer, positive_number, warn
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.checks.diagnostics import (
    MIN_ESS,
    ConvergenceWarning,
    warn_unless_converged,
)
from pymc_intensity.workflow.fit import MAX_BYTES
from pymc_intensity.workflow.fitting.extension import extend
from pymc_intensity.workflow.fitting.interrupts import Watch, interruption
from pymc_intensity.workflow.fitting.laplace import FEWEST_DRAWS, approximate
from pymc_intensity.workflow.fitting.preflight import (
    check_model,
    check_starts,
    is_panel,
    needed_variables,
    room_for_draws,
)
from pymc_intensity.workflow.fitting.remainder import InTurns, remainder_step
from pymc_intensity.workflow.fitting.rounds import Goal, draw_until, short_tuning
from pymc_intensity.workflow.fitting.trace import shared_trace
from pymc_intensity.workflow.progress import status

# In microseconds. Below it, passing draws between processes costs more than it saves.
QUICK_DRAW = 75.0
NUTS_TUNING, MOST_PANEL_DRAWS = 1000, 1000
METHODS, FOR_ANY_METHOD = ("exact", "laplace"), {"chains", "cores", "random_seed", "progressbar"}


class _Usual(int):
    """A default that can be told from the same number, given by the caller."""


USUAL_DRAWS = _Usual(1000)


def sample(
    model: pm.Model | None = None,
    draws: int = USUAL_DRAWS,
    *,
    method: str = "exact",
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    ess: float | None = None,
    **options: Any,
) -> Result:
    """Fit a model: `pm.sample` with good defaults, followed by `extend`.

    Parameters
    ----------
    model : pm.Model
        From `pymc_intensity.models`, with anything that you added, or your own with `observe`.
        By default the current one.
    draws : int
        Per chain. With `ess`, the most. A quick fit has 250 by default, or fewer if so many would
        not fit into memory. A panel is by default sampled until it has converged.
    method : "exact" or "laplace"
        "laplace" is a quick, approximate fit of `additive` or `self_exciting`. Of the other
        options it takes `random_seed`, `chains`, `cores` and `progressbar`.
    moves : "all", "paper" or list of names
        "paper" makes only the updates that the model's paper gives.
    sweeps : int
        Sweeps of the model's step per draw. By default set during tuning.
    ess : number
        Stop as soon as the fit has converged with so many effective draws. Tuning is then shorter
        too. It needs the model's own step to sample all variables.
    **options
        For `pm.sample`, such as `random_seed`, `chains` (4 here), `tune`, `cores` and
        `progressbar`. With `nuts_sampler`, NUTS takes the place of the model's own step.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever PyMC returns. A `ConvergenceWarning` says if the chains have not converged.
        After an interrupt it holds the draws so far, with such a warning; if tuning had not
        ended, the `KeyboardInterrupt` is raised.
    """
    model, check = pm.modelcontext(model), options.pop("compute_convergence_checks", True)
    show = bool(options.get("progressbar", True)) and not options.get("quiet")
    cores = options.get("cores") or min(4, available_cores())
    _check_names(model, options.get("var_names"))
    check_method(method)
    if method == "laplace":
        _refuse_exact_options(
            options, moves=None if moves == "all" else moves, sweeps=sweeps, ess=ess
        )
        result = approximate(model, None if draws is USUAL_DRAWS else draws, **options)
    elif ess is None and draws is USUAL_DRAWS and _draws_until_converged(model, options):
        most = room_for_draws(model, options.get("chains") or 4, MAX_BYTES // 2)
        goal = Goal(MIN_ESS, int(np.clip(most, FEWEST_DRAWS, MOST_PANEL_DRAWS)))
        result = draw_to(model, goal, moves, sweeps, **options)
    elif ess is None:
        result = draw(
            model, int(draws) if draws is USUAL_DRAWS else draws, moves, sweeps, **options
        )
    else:
        goal = Goal(positive_number("ess", ess), positive_integer("draws", draws))
        result = draw_to(model, goal, moves, sweeps, **options)
    result = extend(result, model, progressbar=show, cores=cores)
    if stopped := interruption(result):
        warn(stopped, ConvergenceWarning)
    elif check:
        warn_unless_converged(result, ess)
    return result


def _draws_until_converged(model: pm.Model, options: dict[str, Any]) -> bool:
    """A panel's draws are so large that it takes no more of them than it needs."""
    return is_panel(model) and samples_alone(model) and set(options) <= {*FOR_ANY_METHOD, "tune"}


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be 'exact' or 'laplace', not {method!r}.")


def _refuse_exact_options(options: dict[str, Any], **own: object) -> None:
    given = [name for name, value in own.items() if value is not None]
    if unused := [*given, *sorted(set(options) - FOR_ANY_METHOD)]:
        raise ValueError(
            f"{unused[0]}= is an option of the exact sampler, not of method='laplace'."
        )


def _check_names(model: pm.Model, names: Sequence[str] | None) -> None:
    known = [
        *model.named_vars,
        "intensity",
        "category_intensity",
        *description_of(model).curve.added,
    ]
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(f"var_names has {unknown[0]!r}, and this model's variables are {known}.")


def draw(
    model: pm.Model,
    draws: int,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    **options: Any,
) -> Result:
    """`pm.sample`, with the model's step and the zoo's defaults."""
    needed = needed_variables(model)
    if not options.get("return_inferencedata", True):
        raise ValueError("return_inferencedata=False leaves nothing to extend: use pm.sample.")
    if options.get("var_names") is not None:
        # The curve, and whatever else follows from its variables, is added afterwards.
        asked = [name for name in options["var_names"] if name in model.named_vars]
        options["var_names"] = list(dict.fromkeys([*asked, *needed]))
    if options.get("tune", 0) is None:
        del options["tune"]
    options["chains"] = options.get("chains") or 4
    check_model(model, options["chains"] * (draws + (options.get("tune") or 0)))
    only_nuts = options.get("nuts_sampler") is not None
    _choose_step(model, moves, sweeps, only_nuts, options)
    options["cores"] = options.get("cores") or min(options["chains"], available_cores())
    if not only_nuts:
        options["nuts_sampler"] = "pymc"  # so that an installed nutpie does not change the draws
    own = options["nuts_sampler"] == "pymc"
    watch = Watch(options.get("callback"), own and min(options["cores"], options["chains"]) == 1)
    if own:
        options["callback"] = watch.callback
    with one_blas_thread(), standing_aside(only_nuts), watch.listening():
        result = pm.sample(draws, model=model, compute_convergence_checks=False, **options)
    if _compat.is_zarr(options.get("trace")):
        result = _compat.in_memory(result, whole=not watch.interrupted)
    watch.mark(result, options["chains"], draws)
    return result


def samples_alone(model: pm.Model) -> bool:
    """Whether the model's own step can update all its variables."""
    plan = plan_of(model)
    return plan is not None and 0 < len(plan.claimed()) == len(model.free_RVs)


def draw_to(
    model: pm.Model,
    goal: Goal,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    *,
    chains: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
    **others: Any,
) -> Result:
    """Like `draw`, until the `goal` is met."""
    plan, chains = plan_of(model), positive_integer("chains", chains or 4)
    if others or plan is None or not samples_alone(model):
        cause = f"{min(others)}=" if others else "a model that its own step does not sample alone"
        raise ValueError(f"ess= cannot be combined with {cause}. Give draws= instead.")
    check_model(model, chains * goal.draws)
    start, kernel = model.initial_point(random_seed=0), plan.kernel
    step = plan.step(model=model, moves=moves, sweeps=sweeps, initial_point=start)
    quick = kernel.sweep_cost * kernel.usual_sweeps < QUICK_DRAW
    cores = 1 if quick else min(chains, cores or available_cores())
    tune = short_tuning(kernel.tuning) if tune is None else tune
    with one_blas_thread(), status(bool(progressbar)) as report:
        return draw_until(model, step, start, goal, tune, chains, cores, random_seed, report)


def _choose_step(
    model: pm.Model,
    moves: str | Sequence[str],
    sweeps: int | None,
    only_nuts: bool,
    options: dict[str, Any],
) -> None:
    """Put the model's own step into `options`, where it can run and the user chose no other."""
    for plan in plans_of(model):
        chosen_moves(plan.kernel, moves)
        if only_nuts and plan.kernel.irreplaceable:
            raise ValueError(f"NUTS cannot sample {plan.step.name}: leave out nuts_sampler.")
    plans = [plan for plan in plans_of(model) if plan.claimed()]
    if not plans or only_nuts or options.get("step") is not None:
        if moves != "all" or sweeps is not None:
            raise ValueError(
                "moves and sweeps are options of the model's own step, which is not chosen here: "
                "the model has none, an added term rules it out, or another sampler was asked for."
            )
        options.setdefault("tune", NUTS_TUNING)
        if not plans_of(model) and not {"step", "nuts"} & set(options):
            options.setdefault("target_accept", 0.9)
        if not only_nuts and not {"compile_kwargs", "backend"} & set(options):
            # With the data's constants left out of the code, other events find it in the cache.
            # NumPy's products are several times faster than PyTensor's where pip installed it.
            mode = get_default_mode().excluding("local_inline_composite_constants", "BlasOpt")
            options["compile_kwargs"] = {"mode": mode}
        return
    point = model.initial_point(random_seed=0)
    own = {"model": model, "moves": moves, "sweeps": sweeps, "initial_point": point}
    steps, plan = [plan.step(plan.claimed(), **own) for plan in plans], plans[0]
    stepped = [value for step in steps for value in step.vars]
    alone = len(stepped) == len(model.value_vars)
    for step in steps:
        check_starts(model, step, options)
    if alone and (unused := {"target_accept", "nuts"} & set(options)):
        raise ValueError(
            f"{min(unused)} is an option of NUTS, and {plan.step.name} has a sampler of its own, "
            "which tunes itself. Leave it out"
            + ("." if plan.kernel.irreplaceable else ", or pass nuts_sampler='pymc' as well.")
        )
    options.setdefault("tune", max(p.kernel.tuning for p in plans) if alone else NUTS_TUNING)
    quick = sum(p.kernel.sweep_cost * p.kernel.usual_sweeps for p in plans) < QUICK_DRAW
    if alone and quick and not options.get("mp_ctx"):
        options["cores"] = options.get("cores") or 1
    if not alone and (rest := remainder_step(model, stepped, point, options)):
        steps.append(rest)
        if any(own.conditions for own in plans):
            steps = [InTurns(steps, rest.vars)]
    options["step"] = steps[0] if len(steps) == 1 else steps
    if options.get("trace") is None and options.get("var_names") is None:
        options["trace"] = shared_trace(model, point)
