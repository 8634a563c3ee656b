"""Give a model's own step to a copy of it that `pm.observe` has given other counts.

The copy keeps the original's graph, with its bins and its default priors. So its kernel is that of
the same model built once more, with the new counts as the data that it sees.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.own_rate.kernel import AllottingKernel
from pymc_intensity.custom_steps.step import Plan, plan_of
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Description, ShownEvents, description_of

# The most by which the kernel's log-density may vary against the model's. It is not zero, since
# the kernel of a smooth curve integrates counts by a rule of its own.
MOST_MISMATCH = 0.05
# The number of states at which the two densities are compared. Two could agree by chance.
COMPARED_STATES = 6


def attach_to_copy(
    build: Callable[[Events], pm.Model], original: Description, former: Plan, copy: pm.Model
) -> None:
    """Give a copy that has other counts a plan, if a kernel is found that agrees with it."""
    names = {variable.name for variable in copy.basic_RVs}
    if not {term.name for term in original.terms} <= names:  # as after `pm.do`
        return
    if not isinstance(copy.rvs_to_values.get(copy["events"]), Constant):
        return  # `pm.set_data` could change the counts, and a kernel would keep the old ones
    if (record := description_of(copy).events.record) is original.events.record:
        return
    cells, jumps = record.cells.edges[0], original.curve.jumps
    pieces = merge_edges(cells, cells if jumps is None else jumps, tolerance=record.tolerance[0])
    is_cut = len(pieces) > len(cells)
    shown = ShownEvents(original.events, _one_point_per_piece(record, pieces) if is_cut else record)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the original gave them
        rebuilt = plan_of(build(shown))
    if rebuilt is None or _shapes(rebuilt.model) != _shapes(former.model):
        return
    kernel = _allotting(shown, record, pieces) if is_cut else rebuilt.kernel
    plan = replace(_moved(former, copy), kernel=kernel)
    plan.attach()
    if plan.claimed() and not _agrees_with_its_model(plan):
        # The copy's variables again name a plan of another model, which claims none of them.
        for variable in plan.variables:
            variable.tag.intensity_plan = former


def _shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in model.initial_point(random_seed=0).items()}


def _moved(plan: Plan, copy: pm.Model) -> Plan:
    """Return the plan with the copy's variables in place of the original's."""
    return replace(
        plan,
        model=copy,
        state=[copy[variable.name] for variable in plan.state],
        hyper=[
            prior if prior.variable is None else replace(prior, variable=copy[prior.variable.name])
            for prior in plan.hyper
        ],
        terms=[copy[term.name] for term in plan.terms],
    )


def _one_point_per_piece(record: Record, pieces: Array) -> Record:
    """Return a record with one event in the middle of each observed piece.

    The kernel from `_allotting` draws how many events each of them stands for.
    """
    middles = midpoints(pieces)[record.exposure_between(pieces) > 0]
    exact = replace(record, breaks=None, counts=None, cell_edges=record.cells.edges)
    return replace(exact, points=middles[:, None])


def _allotting(shown: ShownEvents, record: Record, pieces: Array) -> Kernel:
    """Return a kernel that starts each sweep by sharing each cell's count between its pieces.

    It is needed where a bin's edge cuts a cell.
    """
    builder, points = shown.builder, shown.seen.tallies[0]
    draw, logs = (
        builder.part.reader(builder.model, builder.priors),
        builder.part.curve.evaluator(points),
    )
    sizes = np.bincount(record.cell_of(points), minlength=len(record.cells))
    kernel = AllottingKernel(
        builder.part.rate(builder.model, builder.priors),
        lambda state, hyper: logs(draw(state, hyper))[0],
        totals=record.cells.counts.astype(np.int64),
        starts=np.append(0, np.cumsum(sizes)),
        tally_of=np.arange(len(points)),
    )
    exposure = record.exposure_between(pieces)
    kernel.conditions = record.exposure.values, exposure[exposure > 0], np.zeros(len(sizes))
    return kernel


def _agrees_with_its_model(plan: Plan) -> bool:
    """Return whether the kernel's density changes as the model's does over some states of a chain.

    A model whose structure follows from the data that it sees may have been rebuilt differently.
    """
    model, start = plan.model, plan.model.initial_point(random_seed=0)
    step = plan.step(model=model, sweeps=10, rng=0, initial_point=start)
    points = [step.step(start)[0]]
    while len(points) < COMPARED_STATES:
        points.append(step.step(points[-1])[0])
    # A kernel has its hyperparameters on their own scale, and so without a Jacobian.
    hyper = [prior.variable for prior in plan.hyper if prior.variable is not None]
    graph = model.logp([term for term in plan.terms if term not in hyper])
    graph += model.logp([v for v in hyper if v in plan.claimed()], jacobian=False)
    density = model.compile_fn(
        graph, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    differences = [density(point) - step.kernel.log_density(*step.read(point)) for point in points]
    return bool(np.ptp(differences) < MOST_MISMATCH)
