"""Chains of a model's own step, drawn in rounds until they have enough effective draws.

The chains run in threads, since compiled sweeps need no interpreter. They meet after each block of
tuning to agree on their sweeps, so none keeps the others waiting.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array, Seed
from pymc_intensity.custom_steps.step import KernelStep, Point
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.checks.convergence import rhat_and_ess
from pymc_intensity.workflow.checks.diagnostics import MAX_RHAT, judged_entries
from pymc_intensity.workflow.fitting.interrupts import MARK
from pymc_intensity.workflow.fitting.trace import recorder

BLOCK = 50  # tuning draws


@dataclass(frozen=True)
class Goal:
    """`ess` effective draws, with an R-hat below `rhat`, from `least` to `draws` a chain."""

    ess: float
    draws: int
    rhat: float = MAX_RHAT
    least: int = 0


@dataclass(eq=False)
class Chain:
    step: KernelStep
    point: Point
    points: list[Point] = field(default_factory=list)
    stats: list[dict[str, float]] = field(default_factory=list)

    def advance(self, draws: int, record: Callable[[Point], Point], stop: threading.Event) -> None:
        for _ in range(draws):
            if stop.is_set():
                return
            self.point, (stats,) = self.step.step(self.point)
            if not self.step.tune:
                self.points.append(record(self.point))
                self.stats.append(stats)


def short_tuning(usual: int) -> int:
    """Beside a few hundred draws, the usual tuning would be most of the work."""
    return min(usual, BLOCK * math.ceil((60 + 0.3 * usual) / BLOCK))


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
    """What `pm.sample` would return. The seed alone decides the draws and their number."""
    began, own = time.perf_counter(), []
    for rng in np.random.default_rng(seed).spawn(chains):
        twin = copy(step)
        twin.kernel = deepcopy(step.kernel)
        twin.start_chain(rng)
        own.append(Chain(twin, start))
    record, size, interrupted = recorder(model) or _compiled_recorder(model), 0, False
    try:
        with _advancing(own, record, cores) as advance:
            for done in range(0, tune, BLOCK):
                report(f"Tuning, at draw {done} of {tune}")
                advance(min(BLOCK, tune - done))
                _agree_on_sweeps(own)
            for chain in own:
                chain.step.stop_tuning()
            _agree_on_sweeps(own)
            wanted = max(1.5 * goal.ess / chains, 50, goal.least)
            while (more := min(math.ceil(wanted), goal.draws) - size) > 0:
                report(f"Drawing up to {size + more} a chain")
                advance(more)
                size += more
                wanted = size * _shortfall(model, _stacked(model, own), goal)
    except KeyboardInterrupt:
        if not (size := min(len(chain.stats) for chain in own)):
            raise
        interrupted = True
    stats = {
        name: np.array([[row[name] for row in chain.stats[:size]] for chain in own])
        for name in own[0].stats[0]
    }
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    result = as_result(model, _stacked(model, own), stats, attrs)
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
    outputs, lock = model.unobserved_value_vars, threading.Lock()
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")

    def record(point: Point) -> Point:
        with lock:
            return {v.name: np.array(x) for v, x in zip(outputs, function(point), strict=True)}

    return record


def _agree_on_sweeps(chains: list[Chain]) -> None:
    sweeps = math.ceil(np.mean([chain.step.tuner.sweeps for chain in chains]))
    for chain in chains:
        chain.step.tuner.sweeps = sweeps


def _stacked(model: pm.Model, chains: list[Chain]) -> dict[str, Array]:
    """The model's variables, by (chain, draw, ...)."""
    size = min(len(chain.stats) for chain in chains)
    return {
        v.name: np.array([[point[v.name] for point in chain.points[:size]] for chain in chains])
        for v in model.unobserved_RVs
    }


def _shortfall(model: pm.Model, samples: dict[str, Array], goal: Goal) -> float:
    """By what factor the chains must grow, as `diagnostics` would judge them; 1 if by none."""
    described, shape = description_of(model), next(iter(samples.values())).shape[:2]
    curve, record = described.curve, described.events.record
    if shape[1] < 4:
        return 1.0
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in samples.items()}
    found = draws | {name: values for name, (_, values) in curve.derived(draws, record).items()}
    rows = [
        values.reshape(len(values), -1) for n, values in found.items() if not curve.is_latent(n)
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
    """From the variables' and the statistics' values by (chain, draw, ...)."""

    def labelled(name: str, values: Array, first: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
        own = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(first))
        return (*first, *(dim or f"{name}_dim_{k}" for k, dim in enumerate(own))), values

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
