"""Draw chains of a model's own step in rounds, until they have enough effective draws.

The chains run in threads, since compiled sweeps need no interpreter. They meet after each block of
tuning to agree on their sweeps, so none keeps the others waiting.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Seed
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread
from pymc_intensity.custom_steps.step import KernelStep, Point, plan_of
from pymc_intensity.events.checks import positive_integer
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.checks.convergence import rhat_and_ess
from pymc_intensity.workflow.checks.diagnostics import MAX_RHAT, judged_entries
from pymc_intensity.workflow.fitting.interrupts import MARK
from pymc_intensity.workflow.fitting.preflight import check_model
from pymc_intensity.workflow.fitting.trace import recorder
from pymc_intensity.workflow.progress import status

# The chains meet after so many draws: often enough to agree, and seldom enough to cost nothing.
BLOCK = 50
# Below this cost of a draw, in microseconds, running chains in threads costs more than it saves.
QUICK_DRAW = 75.0


@dataclass(frozen=True)
class Goal:
    """When to stop: at `ess` effective draws and an R-hat below `rhat`.

    Each chain has at least `least` draws, and at most `draws`. A goal that `is_brief` does not wait
    for the hyperparameters that the curve allows to be rough.
    """

    ess: float
    draws: int
    rhat: float = MAX_RHAT
    least: int = 0
    is_brief: bool = False


@dataclass(eq=False)
class Chain:
    """One chain's step, its present point, and what it has recorded."""

    step: KernelStep
    point: Point
    points: list[Point] = field(default_factory=list)
    stats: list[dict[str, float]] = field(default_factory=list)

    def advance(self, draws: int, record: Callable[[Point], Point], stop: threading.Event) -> None:
        """Make so many draws, and record those after tuning."""
        for _ in range(draws):
            if stop.is_set():
                return
            self.point, (stats,) = self.step.step(self.point)
            if not self.step.tune:
                self.points.append(record(self.point))
                self.stats.append(stats)


def short_tuning(usual: int) -> int:
    """Shorten the `usual` tuning, which beside a few hundred draws would be most of the work."""
    return min(usual, BLOCK * math.ceil((60 + 0.3 * usual) / BLOCK))


def samples_alone(model: pm.Model) -> bool:
    """Say whether the model's own step can update all its variables."""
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
    """Sample a model by its own step until the `goal` is met, with the options of `sample`."""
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


def draw_until(
    model: pm.Model,
    step: KernelStep,
    start: Point,
    goal: Goal,
    tune: int,
    chains: int,
    cores: int,
    seed: Seed,
    report: Callable[[str], None] = lambda text: None,
) -> Result:
    """Return a result as `pm.sample` would. The seed alone decides the draws and their number."""
    began, running = time.perf_counter(), []
    for rng in np.random.default_rng(seed).spawn(chains):
        step_of_chain = copy(step)
        step_of_chain.kernel = deepcopy(step.kernel)
        step_of_chain.start_chain(rng)
        running.append(Chain(step_of_chain, start))
    record, size, interrupted = recorder(model) or _compiled_recorder(model), 0, False
    try:
        with _advancing(running, record, cores) as advance:
            for done in range(0, tune, BLOCK):
                report(f"Tuning, at draw {done} of {tune}")
                advance(min(BLOCK, tune - done))
                _agree_on_sweeps(running)
            for chain in running:
                chain.step.stop_tuning()
            _agree_on_sweeps(running)
            wanted = max(1.5 * goal.ess / chains, 50, goal.least)
            while (more := min(math.ceil(wanted), goal.draws) - size) > 0:
                report(f"Drawing up to {size + more} a chain")
                advance(more)
                size += more
                if size < goal.draws:
                    wanted = size * _shortfall(model, _stacked(model, running), goal)
    except KeyboardInterrupt:
        if not (size := min(len(chain.stats) for chain in running)):
            raise
        interrupted = True
    stats = {
        name: np.array([[row[name] for row in chain.stats[:size]] for chain in running])
        for name in running[0].stats[0]
    }
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    result = as_result(model, _stacked(model, running), stats, attrs)
    if interrupted:
        result.attrs[MARK] = (
            f"Sampling was interrupted: this fit has {chains} of {chains} chains, with {size:,} "
            "draws each."
        )
    return result


@contextmanager
def _advancing(
    chains: list[Chain], record: Callable[[Point], Point], cores: int
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances all the chains by a number of draws, in threads."""
    stop = threading.Event()
    with ThreadPoolExecutor(cores) as pool:
        each = pool.map if cores > 1 else map

        def advance(draws: int) -> None:
            for done in range(0, draws, BLOCK):  # in turns, so that an interrupt leaves them alike
                turn = partial(
                    Chain.advance, draws=min(BLOCK, draws - done), record=record, stop=stop
                )
                list(each(turn, chains))

        try:
            yield advance
        finally:
            stop.set()


def _compiled_recorder(model: pm.Model) -> Callable[[Point], Point]:
    """Return a function from a point to all the model's variables, compiled by PyTensor."""
    outputs, lock = model.unobserved_value_vars, threading.Lock()
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")

    def record(point: Point) -> Point:
        with lock:
            return {v.name: np.array(x) for v, x in zip(outputs, function(point), strict=True)}

    return record


def _agree_on_sweeps(chains: list[Chain]) -> None:
    """Give every chain the mean of the sweeps that their tuning has asked for."""
    sweeps = math.ceil(np.mean([chain.step.tuner.sweeps for chain in chains]))
    for chain in chains:
        chain.step.tuner.sweeps = sweeps


def _stacked(model: pm.Model, chains: list[Chain]) -> dict[str, Array]:
    """Return the model's variables, by (chain, draw, ...)."""
    size = min(len(chain.stats) for chain in chains)
    return {
        v.name: np.array([[point[v.name] for point in chain.points[:size]] for chain in chains])
        for v in model.unobserved_RVs
    }


def _shortfall(model: pm.Model, samples: dict[str, Array], goal: Goal) -> float:
    """Return the factor by which the chains must grow to meet the goal, which is 1 once they do."""
    described, shape = description_of(model), next(iter(samples.values())).shape[:2]
    curve, record = described.curve, described.events.record
    if shape[1] < 4:
        return 1.0
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in samples.items()}
    quantities = draws | {
        name: values for name, (_, values) in curve.derived(draws, record).items()
    }
    rows = [
        values.reshape(len(values), -1)
        for n, values in quantities.items()
        if not (curve.is_latent(n) or (goal.is_brief and curve.is_rough(n)))
    ]
    rows = [values[:, judged_entries(values.shape[1])] for values in rows]
    grid = product_points(record.grid)
    rate = curve.log_intensity(draws, grid[judged_entries(len(grid), record.ndim == 1)])
    values = np.hstack([*rows, np.exp(rate)]).T.reshape(-1, *shape)
    values = values[(values != values[:, :1, :1]).any(axis=(1, 2))]
    if not len(values):
        return 1.0
    rhat, ess = rhat_and_ess(values)
    # R-hat's excess falls about as 1 over the draws.
    factor = max(goal.ess / ess.min(), (rhat.max() - 1) / (goal.rhat - 1))
    return 1.0 if factor <= 1 else float(np.clip(factor, 1.2, 2))


def as_result(
    model: pm.Model, samples: dict[str, Array], stats: dict[str, Array], attrs: dict[str, float]
) -> Result:
    """Label the variables' and the statistics' values, by (chain, draw, ...), as a result."""

    def labelled(name: str, values: Array, first: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
        dims = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(first))
        return (*first, *(dim or f"{name}_dim_{k}" for k, dim in enumerate(dims))), values

    def dataset(arrays: dict[str, Array], first: tuple[str, ...] = ("chain", "draw")) -> xr.Dataset:
        variables = {name: labelled(name, values, first) for name, values in arrays.items()}
        coords = {
            dim: np.array(model.coords[dim]) if model.coords.get(dim) else np.arange(size)
            for dims, values in variables.values()
            for dim, size in zip(dims, values.shape, strict=True)
        }
        return xr.Dataset(variables, coords, attrs)

    groups = {"posterior": dataset(samples), "sample_stats": dataset(stats)}
    if model.data_vars:
        groups["constant_data"] = dataset({v.name: v.get_value() for v in model.data_vars}, ())
    return _compat.make_result(groups)
