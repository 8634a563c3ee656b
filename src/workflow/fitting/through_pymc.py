"""Draw a fixed number of draws through `pm.sample`, after choosing the steps for it."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.compile.mode import get_default_mode

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread
from pymc_intensity.custom_steps.step import chosen_moves, plans_of, standing_aside
from pymc_intensity.workflow.fitting.interrupts import InterruptWatch
from pymc_intensity.workflow.fitting.preflight import (
    check_model,
    check_starts,
    needed_variables,
)
from pymc_intensity.workflow.fitting.remainder import InTurns, remainder_step
from pymc_intensity.workflow.fitting.trace import shared_trace

# PyMC's own default number of tuning draws, which is kept wherever NUTS takes part.
NUTS_TUNING = 1000
# Below this cost of a draw, in microseconds, sending each one from a worker's process costs more
# than a second core saves. On two cores, the two were level at about this cost.
QUICK_DRAW = 340.0


def draw(
    model: pm.Model,
    draws: int,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    **options: Any,
) -> Result:
    """Call `pm.sample` with the model's step and the zoo's defaults."""
    needed = needed_variables(model)
    if not options.get("return_inferencedata", True):
        raise ValueError("return_inferencedata=False leaves nothing to extend: use pm.sample.")
    if options.get("var_names") is not None:
        # The curve, and whatever else follows from its variables, is added afterwards.
        wanted = [name for name in options["var_names"] if name in model.named_vars]
        options["var_names"] = list(dict.fromkeys([*wanted, *needed]))
    if options.get("tune", 0) is None:
        del options["tune"]
    options["chains"] = options.get("chains") or 4
    check_model(model, options["chains"] * (draws + (options.get("tune") or 0)))
    only_nuts = options.get("nuts_sampler") is not None
    _choose_step(model, moves, sweeps, only_nuts, options)
    options["cores"] = options.get("cores") or min(options["chains"], available_cores())
    if not only_nuts:
        options["nuts_sampler"] = "pymc"  # so that an installed nutpie does not change the draws
    is_pymc = options["nuts_sampler"] == "pymc"
    watch = InterruptWatch(
        options.get("callback"), is_pymc and min(options["cores"], options["chains"]) == 1
    )
    if is_pymc:
        options["callback"] = watch.callback
    with one_blas_thread(), standing_aside(only_nuts), watch.listening():
        result = pm.sample(draws, model=model, compute_convergence_checks=False, **options)
    if _compat.is_zarr(options.get("trace")):
        result = _compat.in_memory(result, whole=not watch.interrupted)
    watch.mark(result, options["chains"], draws)
    return result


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
        _set_nuts_defaults(model, only_nuts, options)
        return
    point = model.initial_point(random_seed=0)
    settings = {"model": model, "moves": moves, "sweeps": sweeps, "initial_point": point}
    steps, plan = [plan.step(plan.claimed(), **settings) for plan in plans], plans[0]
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
        if any(each.conditions for each in plans):
            steps = [InTurns(steps, rest.vars)]
    options["step"] = steps[0] if len(steps) == 1 else steps
    if options.get("trace") is None and options.get("var_names") is None:
        options["trace"] = shared_trace(model, point)


def _set_nuts_defaults(model: pm.Model, only_nuts: bool, options: dict[str, Any]) -> None:
    """Complete the `options` of a run in which the model's own step takes no part."""
    options.setdefault("tune", NUTS_TUNING)
    if not plans_of(model) and not {"step", "nuts"} & set(options):
        options.setdefault("target_accept", 0.9)
    if not only_nuts and not {"compile_kwargs", "backend"} & set(options):
        # With the data's constants left out of the code, other events find it in the cache.
        # NumPy's products are several times faster than PyTensor's where pip installed it.
        mode = get_default_mode().excluding("local_inline_composite_constants", "BlasOpt")
        options["compile_kwargs"] = {"mode": mode}
