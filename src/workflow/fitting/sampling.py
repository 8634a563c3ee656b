"""`sample`: from a model to the uniform result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
from pymc.backends.base import IBaseTrace
from pymc.sampling.parallel import Draw
from pytensor.compile.mode import get_default_mode

from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.step import chosen_moves, plan_of, standing_aside
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.marks import MARK_VARIABLES
from pymc_intensity.workflow.checks.diagnostics import warn_unless_converged
from pymc_intensity.workflow.fit import check_size
from pymc_intensity.workflow.fitting.extension import extend
from pymc_intensity.workflow.fitting.remainder import remainder_step
from pymc_intensity.workflow.fitting.trace import shared_trace
from pymc_intensity.workflow.threads import available_cores, one_blas_thread

# In microseconds. Below it, passing draws between processes costs more than it saves.
QUICK_DRAW = 75.0


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    **options: Any,
) -> Result:
    """Fit a model of the zoo: `pm.sample` with good defaults, followed by `extend`.

    Parameters
    ----------
    model : pm.Model
        From `pymc_intensity.models`, with anything that you added. By default the current one.
    draws : int
        Per chain.
    moves : "all", "paper" or list of names
        "paper" makes only the updates that the model's paper gives.
    sweeps : int
        Sweeps of the model's step per draw. By default set during tuning.
    **options
        For `pm.sample`, such as `random_seed`, `chains` (4 here), `tune`, `cores` and
        `progressbar`. With `nuts_sampler`, NUTS takes the place of the model's own step.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever PyMC returns. A `ConvergenceWarning` says if the chains have not converged.
    """
    model, check = pm.modelcontext(model), options.pop("compute_convergence_checks", True)
    show = bool(options.get("progressbar", True)) and not options.get("quiet")
    cores = options.get("cores") or min(4, available_cores())
    result = extend(
        draw(model, draws, moves, sweeps, **options), model, progressbar=show, cores=cores
    )
    if check:
        warn_unless_converged(result)
    return result


def draw(
    model: pm.Model,
    draws: int,
    moves: str | Sequence[str] = "all",
    sweeps: int | None = None,
    **options: Any,
) -> Result:
    """`pm.sample`, with the model's step and the zoo's defaults."""
    description = description_of(model)
    needed = description.curve.variables + (MARK_VARIABLES if description.marks else ())
    if not options.get("return_inferencedata", True):
        raise ValueError("return_inferencedata=False leaves nothing to extend: use pm.sample.")
    if options.get("var_names") is not None:
        options["var_names"] = list(dict.fromkeys([*options["var_names"], *needed]))
    if options.get("tune", 0) is None:
        del options["tune"]
    options["chains"] = options.get("chains") or 4
    _refuse_a_huge_result(model, options["chains"] * (draws + (options.get("tune") or 0)))
    only_nuts = options.get("nuts_sampler") is not None
    _choose_step(model, moves, sweeps, only_nuts, options)
    options["cores"] = options.get("cores") or min(options["chains"], available_cores())
    if not only_nuts:
        options["nuts_sampler"] = "pymc"  # so that an installed nutpie does not change the draws
    if options["cores"] == 1 and options["nuts_sampler"] == "pymc":
        options["callback"] = _stop_when_interrupted(draws, options)
    with one_blas_thread(), standing_aside(only_nuts):
        return pm.sample(draws, model=model, compute_convergence_checks=False, **options)


def _refuse_a_huge_result(model: pm.Model, draws: int) -> None:
    record = description_of(model).events.record
    shapes = (model.named_vars_to_dims.get(variable.name, ()) for variable in model.free_RVs)
    own = sum(math.prod(len(model.coords.get(dim) or [0]) for dim in dims) for dims in shapes)
    advice = "Take fewer draws, or add the counts up into longer intervals."
    check_size(draws * (own + len(record.cells) + math.prod(map(len, record.grid))), advice)


def _choose_step(
    model: pm.Model,
    moves: str | Sequence[str],
    sweeps: int | None,
    only_nuts: bool,
    options: dict[str, Any],
) -> None:
    """Put the model's own step into `options`, where it can run and the user chose no other."""
    plan = plan_of(model)
    if plan is not None:
        chosen_moves(plan.step.kernel_type, moves)
        if only_nuts and plan.kernel.irreplaceable:
            raise ValueError(f"NUTS cannot sample {plan.step.name}: leave out nuts_sampler.")
    if plan is None or only_nuts or options.get("step") is not None or not plan.claimed():
        if moves != "all" or sweeps is not None:
            raise ValueError(
                "moves and sweeps are options of the model's own step, which is not chosen here: "
                "the model has none, an added term rules it out, or another sampler was asked for."
            )
        options.setdefault("tune", 1000)
        if plan is None and not {"step", "nuts"} & set(options):
            options.setdefault("target_accept", 0.9)
        if not only_nuts and not {"compile_kwargs", "backend"} & set(options):
            # With the data's constants left out of the code, other events find it in the cache.
            # NumPy's products are several times faster than PyTensor's where pip installed it.
            mode = get_default_mode().excluding("local_inline_composite_constants", "BlasOpt")
            options["compile_kwargs"] = {"mode": mode}
        return
    point = model.initial_point(random_seed=0)
    options["step"] = plan.step(model=model, moves=moves, sweeps=sweeps, initial_point=point)
    alone = len(options["step"].vars) == len(model.value_vars)
    options.setdefault("tune", plan.kernel.tuning if alone else 1000)
    quick = plan.kernel.sweep_cost * plan.kernel.usual_sweeps < QUICK_DRAW
    if alone and quick and not options.get("mp_ctx"):
        options["cores"] = options.get("cores") or 1
    if not alone and (rest := remainder_step(model, options["step"], point, options)):
        options["step"] = [options["step"], rest]
    if options.get("trace") is None and options.get("var_names") is None:
        options["trace"] = shared_trace(model, point)


def _stop_when_interrupted(draws: int, options: dict[str, Any]) -> Callable[..., None]:
    """On one core, PyMC answers an interrupt by starting the next chain. This ends those too."""
    given, length = options.get("callback"), draws + options["tune"]
    latest: list[Any] = []

    def callback(trace: IBaseTrace, draw: Draw) -> None:
        if not latest or latest[-1] is not trace:
            latest.append(trace)
            if any(len(earlier) < length for earlier in latest[:-1]):
                raise KeyboardInterrupt
        if given is not None:
            given(trace=trace, draw=draw)

    return callback
