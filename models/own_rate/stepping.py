"""Let a latent curve's own step sample it within the user's rates, where that is possible.

It is possible if each rate is λ = a · f + b, with the curve f and with a, b ≥ 0 free of it. By
Poisson superposition, an event then comes from f with probability a f / (a f + b). Given the events
that are allotted to it, f has its zoo model's likelihood with the exposure a · e. This is data
augmentation, and `AllottingKernel` carries it out.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.own_rate.kernel import AllottingKernel
from pymc_intensity.custom_steps.step import Plan
from pymc_intensity.events.storage.exposure import Exposure, merge_edges
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import sum_by
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.own_rate.latent import Latent, calls_in
from pymc_intensity.models.own_rate.layout import Layout
from pymc_intensity.models.own_rate.rate import evaluated, inputs_of
from pymc_intensity.models.own_rate.use import CurveUse

# The most work, in microseconds, between two updates of the other variables. It is a judgement.
MOST_WORK_MICROSECONDS = 400.0
# The most error in the log-likelihood from taking a factor as constant on each piece. A judgement.
MOST_ERROR = 0.03


class NoStepError(Exception):
    """The reason why a curve's own step cannot be used, as a clause that follows "since"."""


def split(graph: Tensor, curves: set[Tensor]) -> tuple[Tensor, Tensor]:
    """Return a and b such that the graph is a · f + b, or raise a `NoStepError`.

    `curves` are the graph's nodes that hold f.
    """
    if graph in curves:
        return pt.as_tensor(1.0), pt.as_tensor(0.0)
    if curves.isdisjoint(ancestors([graph])):
        return pt.as_tensor(0.0), graph
    operation, inputs = getattr(graph.owner.op, "scalar_op", None), graph.owner.inputs
    holding = [k for k, operand in enumerate(inputs) if not curves.isdisjoint(ancestors([operand]))]
    factors, rests = zip(*(split(operand, curves) for operand in inputs), strict=True)
    if isinstance(operation, ps.Add | ps.Sub | ps.Identity):
        return graph.owner.op(*factors), graph.owner.op(*rests)
    scaled = isinstance(operation, ps.Mul) and len(holding) == 1
    if scaled or (isinstance(operation, ps.TrueDiv) and holding == [0]):
        others = [factors[k] if k in holding else operand for k, operand in enumerate(inputs)]
        return graph.owner.op(*others), graph.owner.op(*rests)
    if isinstance(operation, ps.Switch) and 0 not in holding:
        return pt.switch(inputs[0], *factors[1:]), pt.switch(inputs[0], *rests[1:])
    raise NoStepError("the rate is not the curve times something, plus something else")


def depends_on_position(graph: Tensor) -> bool:
    """Return whether the graph's value can differ between positions.

    It cannot if it is one number, a constant with equal entries, or made of such entry by entry.
    Trial values could not tell, since exp(b·t) is flat at b = 0.
    """
    if all(length == 1 for length in graph.type.shape):
        return False
    if isinstance(graph, Constant):
        return bool((graph.data != graph.data.flat[0]).any())
    if graph.owner is not None and isinstance(graph.owner.op, Alloc):
        return depends_on_position(graph.owner.inputs[0])
    if graph.owner is not None and isinstance(graph.owner.op, Elemwise):
        return any(map(depends_on_position, _deciding_inputs(graph)))
    return True


def _deciding_inputs(graph: Tensor) -> list[Tensor]:
    """Return the inputs that decide a value. `ones_like(t)` uses only the shape of t."""
    return graph.owner.inputs[isinstance(graph.owner.op.scalar_op, ps.Second) :]


def use_of(
    curve: Latent, layout: Layout, rates: Tensor, model: pm.Model, draws: Draws, name: str
) -> CurveUse:
    """Return the rates as a factor times the curve plus a rest, or raise a `NoStepError`.

    The `draws` show what the graph cannot: whether both parts stay nonnegative, and smooth.
    """
    calls = {node: at for node, (called, at) in calls_in(rates).items() if called is curve}
    shift = np.subtract(layout.axis.lower, curve.events.axis.lower)
    slack = 1e-9 * layout.record.lengths + 4 * layout.axis.tolerance
    if not calls or not all(
        at.shape == layout.points.shape and (np.abs(at - layout.points - shift) <= slack).all()
        for at in calls.values()
    ):
        raise NoStepError("the rate takes the curve at other times than its own")
    factor, rest = split(rates, set(calls))
    if set(inputs_of(model, [factor, rest])) & set(curve.variables.values()):
        raise NoStepError("the rate also uses the curve's variables directly")
    a, b, f = evaluated(model, [factor, rest, next(iter(calls))], draws, len(layout.points))
    if (a < 0).any() or (b < 0).any():
        raise NoStepError("its factor, or what is added to it, can be negative")
    varies = depends_on_position(factor)
    if layout.record.ndim > 1 and (varies or layout.record is not curve.events.record):
        raise NoStepError("in space it needs the curve's own events, and a constant factor")
    smooth = varies and curve.part.curve.jumps is None
    if smooth and layout.error_of_piece_means(a, f) > MOST_ERROR:
        raise NoStepError("both the curve and its factor vary within the rule's pieces")
    ones = np.ones(len(layout.points))
    return CurveUse(layout, factor * ones, rest * ones, varies, float(shift[0]), name)


def _pieces(curve: Latent) -> Array:
    """Return the edges of the exposure that the kernel sees: as few as keep its integrals right."""
    record, jumps = curve.events.record, curve.part.curve.jumps
    cuts = [use.layout.record.exposure.edges + use.shift for use in curve.uses]
    for use in (use for use in curve.uses if use.varies):
        cuts.append(use.layout.panels.edges[0] + use.shift if jumps is None else jumps)
    return merge_edges(np.array([0, record.length]), *cuts, tolerance=4 * record.tolerance[0])


def _times(matrix: sparse.csr_array, values: Tensor) -> Tensor:
    """Return `matrix @ values` as a graph."""
    entries = matrix.tocoo()
    return sum_by(entries.data * values[pt.constant(entries.col)], entries.row, matrix.shape[0])


def plan_for(curve: Latent, model: pm.Model) -> Plan:
    """Return the plan of one kernel for all the curve's `uses`, or raise a `NoStepError`.

    The kernel's record has a point for every entry of every use's sources.
    """
    record, uses = curve.events.record, curve.uses
    if record.ndim > 1 and len(uses) > 1:
        raise NoStepError("in space it takes one set of events")
    edges, sources = _pieces(curve), [use.layout.sources for use in uses]
    maps = [use.exposure_map(edges) for use in uses]
    places = np.vstack(
        [use.layout.points[source.entries] for use, source in zip(uses, sources, strict=True)]
    )
    places[:, 0] += np.repeat(
        [use.shift for use in uses], [len(source.entries) for source in sources]
    )
    order = np.argsort(places[:, 0], kind="stable")
    exposure = Exposure(edges, np.sum([matrix.sum(axis=1) for matrix in maps], axis=0))
    builder, part = curve.rebuilt_for(_exact(record, places[order], exposure))
    if part.kernel is None or part.step is None:
        raise NoStepError(f"{curve.model} has no step here")
    if type(part.kernel).set_data is Kernel.set_data:
        raise NoStepError(f"the kernel of {curve.model} takes no new data")

    draw, logs = (
        part.reader(builder.model, builder.priors),
        part.curve.evaluator(part.record.tallies[0]),
    )
    sizes = np.concatenate([source.sizes for source in sources])
    kernel = AllottingKernel(
        part.rate(builder.model, builder.priors),
        lambda state, hyper: logs(draw(state, hyper))[0],
        totals=np.concatenate([source.totals for source in sources]).astype(np.int64),
        starts=np.append(0, np.cumsum(sizes)),
        tally_of=np.argsort(order),
    )
    weights, rests = [], []
    for use, source in zip(uses, sources, strict=True):
        entries, runs = (
            pt.constant(source.entries),
            np.repeat(np.arange(len(source.sizes)), source.sizes),
        )
        weights.append(source.weights * use.factor[entries])
        rests.append(sum_by(source.weights * use.rest[entries], runs, len(source.sizes)))
    exposed = pt.sum(
        [_times(matrix, use.factor) for matrix, use in zip(maps, uses, strict=True)], axis=0
    )
    conditions = [exposed, pt.concatenate(weights), pt.concatenate(rests)]
    if not inputs_of(model, conditions) and not model.data_vars:
        kernel.conditions = tuple(condition.eval(mode="FAST_COMPILE") for condition in conditions)
        conditions = []
    else:  # more sweeps could not make up for the other variables' standing still
        kernel.work_limits = kernel.work_limits[0], MOST_WORK_MICROSECONDS
    state = [curve.variables[variable.name] for variable in part.state]
    known = [*curve.variables.values(), *(model[use.observed] for use in uses)]
    hyper = list(map(curve.in_user_model, part.hyper))
    return Plan(model, kernel, part.step, state, hyper, known, conditions)


def _exact(like: Record, points: Array, exposure: Exposure) -> Record:
    """Return a record like this one, with exact events at `points` and this exposure."""
    plain = {"breaks": None, "counts": None, "step": 0.0, "cell_edges": None}
    return replace(like, points=points, exposure=exposure, **plain)  # type: ignore[arg-type]
