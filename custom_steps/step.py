"""The thin PyMC step around a kernel, and the rule for when it may run."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias
from weakref import WeakSet

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from pymc_intensity._compat import ChainHooks, external_sampler
from pymc_intensity._types import Array, Seed
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.distributions.densities import Bounds
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.metropolis import ACCEPTED, TRIED
from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.custom_steps.sweeps import SweepTuner
from pymc_intensity.events.checks import positive_integer

Point: TypeAlias = dict[str, Array]
"""PyMC's values of a model's variables, on their transformed scales."""

_standing_aside = ContextVar("standing_aside", default=False)
_examined_copies: WeakSet[pm.Model] = WeakSet()


@contextmanager
def standing_aside(aside: bool = True) -> Iterator[None]:
    """Make the zoo's steps claim no variable, so that PyMC chooses as if they did not exist."""
    token = _standing_aside.set(aside)
    try:
        yield
    finally:
        _standing_aside.reset(token)


@dataclass(frozen=True, eq=False)
class Plan:
    """Which variables of a model a kernel updates, and which terms it accounts for.

    The values of any `conditions`, which other variables decide, go to the kernel's `condition`.
    `for_copy` is called once for a copy of the model, and may attach a plan to it.
    """

    model: pm.Model
    kernel: Kernel
    step: type["KernelStep"]
    state: list[Tensor]
    hyper: list[Hyperparameter]
    terms: list[Tensor]
    conditions: Sequence[Tensor] = ()
    for_copy: Callable[["Plan", pm.Model], None] | None = None

    @property
    def variables(self) -> list[Tensor]:
        """The variables that the kernel can update."""
        return [*self.state, *(h.tensor for h in self.hyper if h.row)]

    def attach(self) -> None:
        """Mark the variables, which are all that PyMC shows a step when it chooses among them."""
        for variable in self.variables:
            variable.tag.intensity_plan = self

    def added_terms(self, variable: Tensor) -> list[str]:
        return added_terms(self.model, self.terms, variable)

    def claimed(self) -> list[Tensor]:
        """Return the variables that the kernel can update exactly, given any terms that the user
        added.

        A term on the state rules out all of them, and a term on a hyperparameter only that one.
        """
        if any(map(self.added_terms, self.state)):
            return []
        free = [h.variable for h in self.hyper if h.row and not self.added_terms(h.variable)]
        return self.state + free


def added_terms(model: pm.Model, known: list[Tensor], variable: Tensor) -> list[str]:
    """Return the names of the model's terms, beyond those `known`, that depend on `variable`."""
    stops = model.basic_RVs
    added = [term for term in stops + model.potentials if term not in known]
    return [term.name for term in added if variable in _parents(term, stops)]


def _parents(term: Tensor, stops: list[Tensor]) -> set[Tensor]:
    """Return the variables that enter the log-density of a random variable or a potential
    directly.
    """
    return set(ancestors(term.owner.inputs if term in stops else [term], blockers=stops))


def _plan_in(model: pm.Model, variable: Tensor) -> Plan | None:
    plan = getattr(variable.tag, "intensity_plan", None)
    if plan is not None and plan.model is not model and model not in _examined_copies:
        _examined_copies.add(model)
        if plan.for_copy is not None:
            plan.for_copy(plan, model)
            plan = variable.tag.intensity_plan
    return plan if plan is not None and plan.model is model else None


def plans_of(model: pm.Model) -> list[Plan]:
    """Return the model's plans. A model of the zoo has at most one, and a user's one for each
    latent curve.
    """
    return list(dict.fromkeys(filter(None, (_plan_in(model, v) for v in model.free_RVs))))


def plan_of(model: pm.Model) -> Plan | None:
    return next(iter(plans_of(model)), None)


def _by_plan(
    step: type["KernelStep"], model: pm.Model, vars: Sequence[Tensor] | None
) -> dict[Plan, list[Tensor]]:
    """Return, for each plan of this step, those of `vars` that it has; by default all that it can
    update.
    """
    plans = [plan for plan in plans_of(model) if plan.step is step]
    if vars is None:
        by_plan = {plan: plan.claimed() or plan.state for plan in plans}
    else:
        requested = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)]
        by_plan = {plan: [v for v in requested if _plan_in(model, v) is plan] for plan in plans}
    return {
        plan: [model.rvs_to_values[v] for v in variables]
        for plan, variables in by_plan.items()
        if variables
    }


class KernelStep(ChainHooks, BlockedStep):
    """Runs a kernel on the variables that it owns. A subclass sets `name` and `kernel_type`.

    Parameters
    ----------
    vars : list of variables
        By default all that the kernel can update. Any other hyperparameter is taken as given.
    moves : "all", "paper" or list of names
        Which of the kernel's moves to make.
    sweeps : int
        Sweeps per draw. By default set during tuning.
    """

    name: ClassVar[str]
    kernel_type: ClassVar[type[Kernel]]
    default_blocked = True
    _state_class = StepMethodState

    def __init_subclass__(cls) -> None:
        cls.stats_dtypes_shapes = _statistics(cls.kernel_type.moves)
        STEP_METHODS.append(cls)

    def __new__(cls, vars: Sequence[Tensor] | None = None, **options: Any) -> BlockedStep:
        model = pm.modelcontext(options.get("model"))
        if len(groups := _by_plan(cls, model, vars)) > 1:  # latent curves of one kind
            return CompoundStep([cls(group, **options) for group in groups.values()])
        plan = next(iter(groups), None) or plan_of(model)
        if cls.kernel_type.irreplaceable and plan is None and vars is not None:
            raise ValueError(
                f"This {cls.name} model is a copy, which its step cannot follow, and no other "
                "sampler can update its path. Build the model anew, and add to that."
            )
        if plan is None or plan.step is not cls:
            if vars is None or "initial_point" not in options:
                raise ValueError(f"{cls.__name__} samples only the {cls.name} model.")
        elif vars is None or _holds_state(plan, get_value_vars_from_user_vars(vars, model)):
            return super().__new__(
                cls, vars=vars or groups.get(plan) or model.value_vars, **options
            )
        # PyMC offered variables without the state, which the user gave to another sampler.
        shared = {key: options.get(key) for key in ("initial_point", "compile_kwargs")}
        return pm.Slice(vars, model=model, **shared)

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        model: pm.Model | None = None,
        moves: str | Sequence[str] = "all",
        sweeps: int | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        plan = next(iter(_by_plan(type(self), model, vars)), None) or plan_of(model)
        assert plan is not None
        owned = _owned(plan, vars)
        self.vars = [model.rvs_to_values[variable] for variable in owned]
        self.moves = chosen_moves(plan.kernel, moves)
        # A kernel that alternates with others has their moves too.
        self.stats_dtypes_shapes = _statistics(plan.kernel.moves)
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]
        self.fixed_sweeps = None if sweeps is None else positive_integer("sweeps", sweeps)
        self.kernel = copy(plan.kernel)
        self.state_names = [model.rvs_to_values[variable].name for variable in plan.state]
        self.values = np.array([h.value or 0.0 for h in plan.hyper], dtype=float)
        rows = [h.row if h.variable in owned else densities.HELD_ROW for h in plan.hyper]
        self.priors = np.array(rows, dtype=float).reshape(-1, len(densities.HELD_ROW))
        self.slots = [
            (k, model.rvs_to_values[h.variable].name, _transform(model, h), h.variable in owned)
            for k, h in enumerate(plan.hyper)
            if h.variable is not None
        ]
        self.conditions = None
        if plan.conditions:
            graphs = model.replace_rvs_by_values(plan.conditions)
            inputs = {"inputs": model.value_vars, "on_unused_input": "ignore"}
            self.conditions = model.compile_fn(graphs, **inputs | (compile_kwargs or {}))
        self.labels = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
        self.rate_names = list(self.stats_dtypes_shapes)[1:]
        # One sweep now compiles the kernel before PyMC forks, so that no worker does it again.
        self.start_chain(0)
        self._advance(initial_point or model.initial_point(), 1)
        self.start_chain(rng)

    def start_chain(self, rng: Seed) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.bits = new_state(self.rng)
        self.kernel.start(self.priors, self.moves)
        self.tuner, self.tune = SweepTuner.of(self.kernel), True
        self.stats, self.begun = dict.fromkeys(self.rate_names, np.nan), False

    def stop_tuning(self) -> None:
        self.tuner.revise()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        sweeps, ledger = self.fixed_sweeps or self.tuner.sweeps, self.kernel.ledger
        ledger[:, ACCEPTED : TRIED + 1] = 0
        point = self._advance(point, sweeps)
        stats = self.stats  # a move that sat this draw out keeps its last rate
        for name, row in zip(self.rate_names, ledger.tolist(), strict=True):
            if row[TRIED]:
                stats[name] = row[ACCEPTED] / row[TRIED]
        return point, [{"sweeps": sweeps, **stats}]

    def read(self, point: Point) -> tuple[list[Array], Array]:
        """Return copies of the kernel's state and hyperparameters at one of PyMC's points."""
        if self.conditions is not None:
            self.kernel.condition(*self.conditions(point))  # type: ignore[attr-defined]
        hyper = self.values.copy()
        for k, name, transform, _ in self.slots:
            hyper[k] = transform.backward(point[name])
        return [_in_double(point[name]) for name in self.state_names], hyper

    def check_start(self, point: Point) -> None:
        """Raise unless a chain can start here. Compiled code could not be interrupted."""
        for name in (*self.state_names, *(name for _, name, _, _ in self.slots)):
            if not np.isfinite(point[name]).all():
                raise ValueError(
                    f"The starting value of {self.labels[name]!r} is not finite, or lies outside "
                    "or on the edge of what its prior allows. Change it in initvals."
                )
        try:
            state, hyper = self.read(point)
        except OverflowError:
            raise ValueError("A starting value is too large. Change it in initvals.") from None
        fault = self.kernel.fault_in(state)
        for k, name, _, owned in self.slots:
            if owned and not np.isfinite(densities.log_prior(self.priors[k], hyper[k])):
                fault = f"the prior of {self.labels[name]!r} rules it out"
        if fault:
            raise ValueError(f"The chain cannot start there: {fault}. Change initvals.")

    def _advance(self, point: Point, sweeps: int) -> Point:
        if not self.begun:
            self.check_start(point)
            self.begun = True
        state, hyper = self.read(point)
        self.kernel.run(self.bits, state, hyper, sweeps, self.tune)
        if math.isnan(sum(values.sum() for values in state) + hyper.sum()):
            raise FloatingPointError(
                f"The {self.name} chain has left the range of numbers. Start it nearer to the "
                "data, or give it priors that keep it there."
            )
        if self.tune and not self.fixed_sweeps:
            self.tuner.observe(self.kernel.probes(state, hyper))
        point = dict(point)
        for name, values in zip(self.state_names, state, strict=True):
            point[name] = values.astype(point[name].dtype, copy=False)
        for k, name, transform, owned in self.slots:
            if owned and isinstance(transform, Bounds):
                point[name] = np.array(transform.forward(hyper[k]), point[name].dtype)
        return point

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        if (model := pm.Model.get_context(error_if_none=False)) and var in model.free_RVs:
            _plan_in(model, var)  # which gives a copy with other counts its own plan
        plan = getattr(var.tag, "intensity_plan", None)
        if plan is None or plan.step is not cls:
            return Competence.INCOMPATIBLE
        # A state that no other sampler can update is always claimed, if only to refuse it.
        stranded = plan.kernel.irreplaceable and var.name in [v.name for v in plan.state]
        external = external_sampler()
        if stranded and external:
            raise ValueError(f"NUTS cannot sample {cls.name}: leave out nuts_sampler.")
        if stranded or (not (_standing_aside.get() or external) and var in plan.claimed()):
            return Competence.IDEAL + 1  # PyMC's own ideal steps come first in a tie
        return Competence.INCOMPATIBLE


def _statistics(moves: Sequence[str]) -> dict[str, Any]:
    return {"sweeps": (np.int64, []), **{f"accept_{move}": (np.float64, []) for move in moves}}


def _in_double(values: Array) -> Array:
    """Return a C-ordered copy. Kernels compute in double precision, whatever PyTensor's floatX
    is.
    """
    return np.array(values, float if values.dtype.kind == "f" else None, order="C")


def chosen_moves(kernel: Kernel, moves: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(moves, str) and moves in ("all", "paper"):
        return kernel.moves if moves == "all" else kernel.paper_moves
    if isinstance(moves, str) or not moves or not set(moves) <= set(kernel.moves):
        raise ValueError(
            f"moves must be 'all', 'paper' or a list from {list(kernel.moves)}, not {moves!r}."
        )
    return tuple(moves)


def _holds_state(plan: Plan, values: list[Tensor]) -> bool:
    return all(plan.model.rvs_to_values[variable] in values for variable in plan.state)


def _owned(plan: Plan, vars: Sequence[Tensor] | None) -> list[Tensor]:
    """Return the variables that the step is to update, or raise if it cannot update one of them
    exactly.
    """
    model, claimed = plan.model, plan.claimed()
    requested = claimed or plan.state
    if vars is not None:
        requested = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)]
    for variable in requested:
        if variable not in claimed:
            terms = [name for v in [variable, *plan.state] for name in plan.added_terms(v)]
            cause = f"the added term {terms[0]!r}" if terms else "its prior"
            advice = "Leave out step=, and PyMC will choose a sampler that does."
            if plan.kernel.irreplaceable and not claimed:
                advice = "No other sampler can update it either, so remove that term."
            raise ValueError(
                f"{plan.step.__name__} cannot update {variable.name!r}, because it does not "
                f"account for {cause}. {advice}"
            )
    return requested


class _CompiledTransform:
    def __init__(self, model: pm.Model, variable: Tensor) -> None:
        (natural,) = model.replace_rvs_by_values([variable])
        value = model.rvs_to_values[variable]
        self.backward = model.compile_fn(natural, inputs=[value], point_fn=False)


def _transform(model: pm.Model, hyper: Hyperparameter) -> Bounds | _CompiledTransform:
    if hyper.row is None:
        return _CompiledTransform(model, hyper.variable)
    return Bounds(hyper.row[densities.LOWER], hyper.row[densities.UPPER])
