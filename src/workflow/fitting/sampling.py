"""This module holds `sample`, which leads from a model to the result that all models share.

It gets the draws in one of three ways: from a Laplace approximation (`laplace`), in rounds until
they are enough (`rounds`), or as a fixed number from `pm.sample` (`through_pymc`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_intensity._compat import Result
from pymc_intensity.custom_steps.numerics.threads import available_cores
from pymc_intensity.events.checks import positive_integer, positive_number, warn
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.special_curves import MovingMap, TypeShares
from pymc_intensity.workflow.checks.diagnostics import (
    MIN_ESS,
    ConvergenceWarning,
    warn_unless_converged,
)
from pymc_intensity.workflow.fit import MAX_BYTES
from pymc_intensity.workflow.fitting.extension import extend
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.laplace import FEWEST_DRAWS, approximate
from pymc_intensity.workflow.fitting.preflight import (
    is_panel,
    room_for_draws,
)
from pymc_intensity.workflow.fitting.rounds import Goal, draw_to, samples_alone
from pymc_intensity.workflow.fitting.through_pymc import draw

# PyMC's own default number of draws in each chain.
DRAWS = 1000
# The most draws of a map by time or by type, whose ranges can be slow to converge.
MAP_DRAWS = 2000
# The room for the draws of a map, or of recurrent events. The latter are kept in single precision,
# and then take under 1 GB.
BYTES_FOR_DRAWS = 1_900_000_000
METHODS = ("exact", "laplace")
# The options that a quick fit takes too.
FOR_ANY_METHOD = {"chains", "cores", "random_seed", "progressbar"}


def sample(
    model: pm.Model | None = None,
    draws: int | None = None,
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
        Per chain, and by default 1,000. With `ess`, the most. A quick fit has 250 by default, or
        fewer if so many would not fit into memory. A panel, or times with places, are by default
        sampled until they have converged.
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
        result = approximate(model, draws, **options)
    elif goal := _goal(model, draws, ess, options):
        result = draw_to(model, goal, moves, sweeps, **options)
    else:
        result = draw(model, DRAWS if draws is None else draws, moves, sweeps, **options)
    result = extend(result, model, progressbar=show, cores=cores)
    if stopped := interruption(result):
        warn(stopped, ConvergenceWarning)
    elif check:
        warn_unless_converged(result, ess)
    return result


def _goal(
    model: pm.Model, draws: int | None, ess: float | None, options: dict[str, Any]
) -> Goal | None:
    """Return the goal at which sampling stops, or None for a fixed number of draws."""
    if ess is not None:
        most = DRAWS if draws is None else draws
        return Goal(positive_number("ess", ess), positive_integer("draws", most))
    has_plain_options = set(options) <= {*FOR_ANY_METHOD, "tune"}
    if draws is not None or not has_plain_options:
        return None
    # The draws of a panel, of a map with hotspots, or of very many subjects, are so large that no
    # more are taken than needed.
    size = MAX_BYTES // 2 if is_panel(model) else BYTES_FOR_DRAWS
    room = room_for_draws(model, options.get("chains") or 4, size)
    is_large = is_panel(model) or (description_of(model).curve.by_subject and room < DRAWS)
    has_maps = isinstance(description_of(model).curve, MovingMap | TypeShares)
    if (is_large or has_maps) and samples_alone(model):
        return Goal(MIN_ESS, int(np.clip(room, FEWEST_DRAWS, MAP_DRAWS if has_maps else DRAWS)))
    return None


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be 'exact' or 'laplace', not {method!r}.")


def _refuse_exact_options(options: dict[str, Any], **arguments: object) -> None:
    """Refuse any option that only the exact sampler has."""
    given = [name for name, value in arguments.items() if value is not None]
    if unused := [*given, *sorted(set(options) - FOR_ANY_METHOD)]:
        raise ValueError(
            f"{unused[0]}= is an option of the exact sampler, not of method='laplace'."
        )


def _check_names(model: pm.Model, names: Sequence[str] | None) -> None:
    """Refuse `var_names` that the result will not have."""
    known = [
        *model.named_vars,
        "intensity",
        "category_intensity",
        *description_of(model).curve.added,
    ]
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(f"var_names has {unknown[0]!r}, and this model's variables are {known}.")
