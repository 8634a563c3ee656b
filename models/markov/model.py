"""Build the generalised Markov-modulated Poisson process of Gonçalves, Dutra and Silva (2020).

A hidden continuous-time Markov chain leaves form k at the rate θₖ, and then enters form j with
probability θₖⱼ. During a visit to form k that began at τ, the rate is λ(t) = gₖ(t − τ).
"""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_intensity._types import Array
from pymc_intensity.custom_steps import MarkovModulatedStep
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.markov.density import FROM_GAMMA, SHARED
from pymc_intensity.custom_steps.markov.forms import CONSTANT, CUSTOM, LINE, PARAMETERS
from pymc_intensity.custom_steps.markov.kernel import ModulatedKernel
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models import padding
from pymc_intensity.models.builder import Builder, is_prior, unnamed_prior
from pymc_intensity.models.markov.curve import MAX_CAPACITY, Modulated
from pymc_intensity.models.markov.forms import Constant, Form
from pymc_intensity.models.markov.prior import Path, Transitions, padded
from pymc_intensity.models.priors import prior_row
from pymc_intensity.models.recipe import zoo_model

# The most forms of a model. This and the limits below are judgements.
MAX_FORMS = 20
# The most starting values in a form's grid.
MAX_GRID = 1000
# The most segments that bursts add to a path's default capacity.
MOST_SEGMENTS_FOR_BURSTS = 1000


@zoo_model
def markov_modulated(
    events: Events,
    *,
    forms: Sequence[Form] | None = None,
    leave_rate: Prior | Sequence[Prior] | None = None,
    transitions: ArrayLike | None = None,
    concentration: ArrayLike = 1.0,
    initial: ArrayLike | None = None,
    capacity: int | None = None,
    overdispersed: bool = False,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """A rate that jumps between simple forms, at the jumps of a hidden Markov chain.

    The model's variables are `path`, `transitions`, and for each form `<name>_leave_rate` and its
    parameters, such as `line_slope`.

    Parameters
    ----------
    events : Events
        Times or counts.
    forms : list of `pymc_intensity.forms.Form`
        By default two constants, "quiet" and "busy", which may jump to themselves and draw a fresh
        level at each visit: around half and twice the mean rate.
    leave_rate : number or distribution, or one per form
        θₖ, the rate at which a visit ends. By default gamma of shape 2, around n^(1/3) changes in
        the window, and at least 3.
    transitions : matrix
        Fixed probabilities θₖⱼ of each next form. By default each row has a Dirichlet prior.
    concentration : number or matrix
        γ, of those priors.
    initial : list of probabilities
        π₀, of the first form. By default uniform.
    capacity : int
        The most segments that a path can hold. By default far out in the prior's tail, with more
        room where the events come in bursts.
    overdispersed : bool
        Whether counts are negative binomial, with a variance of (1 + φ) times their mean.
    overdispersion : number or distribution
        φ. By default log-normal around 1, and wide.

    Examples
    --------
    >>> from pymc_intensity import datasets, forms
    >>> two = [forms.Constant(), forms.Constant()]
    >>> markov_modulated(datasets.coal(), forms=two, leave_rate=0.02).free_RVs
    [constant_1_level, constant_2_level, path]
    """
    builder = Builder("markov_modulated", events)
    builder.overdisperse(overdispersed, overdispersion)
    record = builder.record
    forms = _checked_forms(forms, record.mean_rate)
    names, size = _names(forms), len(forms)
    rates = (
        list(leave_rate)
        if isinstance(leave_rate, list | tuple | np.ndarray)
        else [leave_rate] * size
    )
    if len(rates) != size:
        raise ValueError(f"leave_rate has {len(rates)} entries, but there are {size} forms.")
    default_leave_rate = pm.Gamma.dist(2, 2 * record.length / max(3, record.n_events ** (1 / 3)))
    rows, choices = [], []
    for form, name, rate in zip(forms, names, rates, strict=True):
        leave = f"{name}_leave_rate"
        parameters, starts = _parameters(builder, form, name)
        rows.append(
            {
                leave: builder.hyperparameter(leave, default_leave_rate if rate is None else rate),
                **parameters,
            }
        )
        choices.append(starts)
    options = np.array([options for options, _ in choices])
    width = max(3, options.max())
    initial = _probabilities(
        "initial", np.ones(size) / size if initial is None else initial, (size,)
    )
    concentration, transitions = _transitions(forms, transitions, concentration)
    curve = Modulated(
        names=names,
        classes=[form.key() for form in forms],
        columns=[list(row) for row in rows],
        fixed=builder.fixed,
        options=options,
        choices=np.array([np.pad(values, (0, width - len(values))) for _, values in choices]),
        initial=initial,
        concentration=concentration,
        transitions=transitions,
        summarise=record.step > 0 and builder.summarising(None),
    )
    hyper = [list(row.values()) for row in rows]
    if capacity is None:
        most_jumps = 1.5 * record.length * max(row[0].quantile(1.0) for row in hyper)
        capacity = math.ceil(most_jumps + 6 * most_jumps**0.5 + 20) + _room_for_bursts(record)
    capacity = checks.positive_integer("The path's capacity", capacity, MAX_CAPACITY)
    curve = replace(curve, capacity=capacity)
    state = _add_path(builder, curve, hyper, capacity)
    _observe(builder, curve, hyper, state[0])

    all_hyper, width = list(itertools.chain(*hyper)), 1 + PARAMETERS
    places = np.concatenate([k * width + np.arange(len(row)) for k, row in enumerate(hyper)])
    quantiles = np.zeros((3, size * width))
    quantiles[:, places] = [[h.quantile(p) for h in all_hyper] for p in (0.16, 0.5, 0.84)]
    table, twins = curve.table(capacity), _twins(curve, hyper)
    kernel = ModulatedKernel(
        builder.seen, curve.summarise, table, quantiles.reshape(3, size, width), twins, places
    )
    builder.use_step(MarkovModulatedStep, kernel, state, all_hyper)
    return builder.finish(curve, forms=names, capacity=capacity)


def _room_for_bursts(record: Record) -> int:
    """Return how many more segments a path needs if the events come in bursts.

    Each burst takes two jumps. Bursts show as more very short gaps than chance would give.
    """
    if record.points is None or record.n_events < 2:
        return 0
    gaps, expected = np.diff(record.points[:, 0]), 0.02 * record.n_events
    if record.step > 0.02 * gaps.mean():  # most ties are then the rounding's
        return 0
    excess = np.sum(gaps < 0.02 * gaps.mean()) - expected
    return min(int(excess), MOST_SEGMENTS_FOR_BURSTS) if excess > 5 + 4 * expected**0.5 else 0


def _checked_forms(forms: Sequence[Form] | None, mean_rate: float) -> list[Form]:
    if forms is None:
        return [
            Constant(
                level=pm.Gamma.dist(2, 2 / (x * mean_rate)), fresh=True, self_jumps=True, name=n
            )
            for n, x in (("quiet", 0.5), ("busy", 2))
        ]
    forms = [forms] if isinstance(forms, Form) else forms
    if not isinstance(forms, list | tuple) or not all(isinstance(form, Form) for form in forms):
        raise ValueError("forms must be a list such as [forms.Constant(), forms.Line()].")
    checks.positive_integer("The number of forms", len(forms), MAX_FORMS)
    if len(forms) == 1 and not forms[0].self_jumps:
        raise ValueError("A single form has nowhere to jump to: give it self_jumps=True.")
    return list(forms)


def _names(forms: list[Form]) -> list[str]:
    """Return a distinct name for each form, numbering those that would share one."""
    stems = [form.name or re.sub(r"\W", "_", type(form).__name__.lower()) for form in forms]
    names = [
        stem if stems.count(stem) == 1 else f"{stem}_{stems[: k + 1].count(stem)}"
        for k, stem in enumerate(stems)
    ]
    if len(set(names)) < len(names) or not all(isinstance(n, str) and "/" not in n for n in names):
        raise ValueError(f"The forms' names must be different texts without '/', not {names}.")
    return names


def _parameters(
    builder: Builder, form: Form, name: str
) -> tuple[dict[str, Hyperparameter], tuple[int, Any]]:
    """Add a form's parameters, and return them by name with how its starting values are drawn.

    The latter is `SHARED`, `FROM_GAMMA` or the size of a grid, with the gamma's parameters or the
    grid.
    """
    defaults = form.defaults(builder.record.mean_rate, builder.record.length)
    priors = {
        f"{name}_{key}": default if getattr(form, key) is None else getattr(form, key)
        for key, default in zip(form.parameters(), defaults, strict=True)
    }
    first, start = next(iter(priors.items()))
    starts: tuple[int, Any] = SHARED, []
    if isinstance(start, list | tuple | range | np.ndarray):
        grid = checks.finite_numbers(first, start).ravel()
        checks.reject(first, grid < 0, grid, "negative")
        starts = checks.positive_integer(f"The size of {first}'s grid", len(grid), MAX_GRID), grid
    elif form.fresh:
        row = prior_row(unnamed_prior(first, start)) if is_prior(start) else None
        if form.code != CONSTANT or row is None or row[densities.FAMILY] != densities.GAMMA:
            raise ValueError(
                f"{first} is drawn afresh at each visit, so it must be a list of values or, for a "
                "constant, a Gamma or Exponential distribution."
            )
        shape, rate = row[densities.FIRST], row[densities.SECOND]
        starts = FROM_GAMMA, [shape, rate, shape * math.log(rate) - math.lgamma(shape)]
    hyper = {}
    for key, value in priors.items():
        if key == first and (starts[0] or (checks.is_number(value) and value == 0)):
            hyper[key] = builder.hyperparameter(key, 0.0, positive=False)
        else:
            hyper[key] = builder.hyperparameter(key, value, positive=key == first)
    if form.code == CUSTOM:
        typical = [h.quantile(0.5) for h in hyper.values()]
        _check_formulas(form, [max(typical[0], *starts[1], 0), *typical[1:]], builder.record.length)
    return hyper, starts


def _check_formulas(form: Form, values: list[float], length: float) -> None:
    """Raise a ValueError unless a custom form's `integral` agrees with a nonnegative `rate`."""
    at = length * np.array([1e-3, 0.03, 0.3])
    rates, step = form.rate(at, *values), 1e-5 * at
    slopes = (form.integral(at + step, *values) - form.integral(at - step, *values)) / (2 * step)
    close = np.allclose(slopes, rates, rtol=1e-3, atol=1e-5 * np.max(np.abs(rates)))
    if not close or np.min(rates) < 0 or abs(form.integral(0 * at, *values)).max() > 1e-9:
        raise ValueError(
            f"{type(form).__name__}: rate must not be negative, and integral must be its integral "
            f"from 0. At the times {at}, the rate is {rates} and the integral's slope is {slopes}."
        )


def _probabilities(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = checks.finite_numbers(name, values)
    if (
        array.shape != shape
        or (array < 0).any()
        or not np.allclose(array.sum(axis=-1), 1, atol=1e-6)
    ):
        raise ValueError(f"{name} must have shape {shape}, with probabilities that add up to 1.")
    return array / array.sum(axis=-1, keepdims=True)


def _transitions(
    forms: list[Form], fixed: ArrayLike | None, concentration: ArrayLike
) -> tuple[Array, Array]:
    """Return the transitions' Dirichlet concentrations, and their fixed or mean probabilities.

    The concentrations are all 0 if nothing is left to draw.
    """
    allowed = ~np.diag([not form.self_jumps for form in forms])
    if fixed is not None:
        matrix = _probabilities("transitions", fixed, allowed.shape)
        if matrix[~allowed].any():
            raise ValueError(
                "transitions has a jump from a form to itself: set its self_jumps=True."
            )
        return np.zeros(allowed.shape), matrix
    shapes = checks.finite_numbers("concentration", concentration)
    if (
        shapes.shape not in ((), allowed.shape)
        or (shapes < 0).any()
        or not (shapes * allowed).any(1).all()
    ):
        raise ValueError(
            "concentration must be a positive number, or a matrix with a row per form."
        )
    shapes = shapes * allowed
    return shapes * (np.count_nonzero(shapes) > len(forms)), shapes / shapes.sum(1, keepdims=True)


def _twins(curve: Modulated, hyper: list[list[Hyperparameter]]) -> Array:
    """Return for each form the last earlier one with which it is exchangeable, or −1.

    Two such forms could swap labels. The second column is the parameter by which to order them.
    """
    twins = np.full((len(hyper), 2), -1)
    for first, second in itertools.combinations(range(len(hyper)), 2):
        order = np.arange(len(hyper))
        order[[first, second]] = second, first
        pairs = list(zip(hyper[first], hyper[second], strict=False))
        alike = (
            curve.classes[first] == curve.classes[second]
            and all((a.value, a.row) == (b.value, b.row) != (None, None) for a, b in pairs)
            and all(
                np.array_equal(x, x[order]) for x in (curve.options, curve.choices, curve.initial)
            )
            and all(
                np.array_equal(x, x[order][:, order])
                for x in (curve.concentration, curve.transitions)
            )
        )
        columns = [j for j in (*range(1, len(pairs)), 0) if pairs[j][0].row]
        if alike and columns:
            twins[second] = first, columns[0]
    return twins


def _add_path(
    builder: Builder, curve: Modulated, hyper: list[list[Hyperparameter]], capacity: int
) -> list[Tensor]:
    """Add the hidden path and any random transitions, and return these variables."""
    model, length, state, table = builder.model, builder.record.length, [], curve.transitions
    model.add_coords(dict(zip(padding.DIMS, (np.arange(capacity), padding.FIELDS), strict=True)))
    if curve.concentration.any():
        model.add_coords({"form": curve.names, "next_form": curve.names})
        drawn = Transitions.dist(curve.concentration)
        table = model.register_rv(drawn, "transitions", dims=("form", "next_form"))
        state = [table]
    # The first path is one visit to a form, if possible one whose rate stays above zero.
    falls = [
        f.code == LINE and row[2].quantile(0.5) < 0
        for f, row in zip(curve.forms, hyper, strict=True)
    ]
    form = int(np.argmax((curve.initial > 0) * (2 - np.array(falls))))
    start = builder.record.mean_rate if curve.options[form] < 0 else curve.choices[form].max()
    leave = pt.stack([row[0].tensor for row in hyper])
    chain = curve.initial, curve.options, curve.choices, np.float64(length)
    path = Path.dist(leave, table, *chain, padded([(0, form, start)], capacity, length))
    return [model.register_rv(path, "path", dims=padding.DIMS), *state]


def _observe(
    builder: Builder, curve: Modulated, hyper: list[list[Hyperparameter]], path: Tensor
) -> None:
    """Add the likelihood, with the same formulas as the curve but as a graph."""

    def along(rows: Tensor, elapsed: Tensor, formula: str) -> Tensor:
        total = pt.zeros_like(elapsed)
        for k, form in enumerate(curve.forms):
            in_form, parameters = pt.eq(rows[:, 1], k), [h.tensor for h in hyper[k][1:]]
            parameters[0] = rows[:, 2] if curve.options[k] else parameters[0]
            values = getattr(form, formula)(
                in_form * elapsed, *parameters[: len(form.parameters())]
            )
            total += pt.switch(in_form, values, 0.0)
        return total

    def at(times: Array, formula: str) -> tuple[Tensor, Tensor]:
        starts = pt.switch(path[:, 1] < 0, np.inf, path[:, 0])
        index = pt.searchsorted(starts, times, side="right") - 1
        return index, along(path[index], times - path[index, 0], formula)

    def integrals(edges: tuple[Array, ...]) -> Tensor:
        whole = along(path[:-1], pt.diff(path[:, 0]), "integral")
        index, partial = at(edges[0], "integral")
        before = pt.concatenate([pt.zeros(1), pt.cumsum(whole)])[index]
        return pt.maximum(pt.diff(before) + pt.diff(partial), 0)

    parts = Likelihood.of(builder.seen.as_exact()) if curve.summarise else None
    builder.observe(lambda points: pt.log(at(points[:, 0], "rate")[1]), integrals, parts)
