"""Build Hawkes's (1971) process and Ogata's (1988) ETAS model, on any background.

    λ(t) = μ(t) + Σᵢ exp(α (Mᵢ − M₀)) g(t − tᵢ)

The sum is over the earlier events, with times tᵢ and magnitudes Mᵢ. The kernel g(t) is proportional
to exp(−decay · t), or by Omori's law is K (t + c)⁻ᵖ. The background μ is a constant, or the rate of
another model of the zoo.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_intensity._types import Array, Length, Positions
from pymc_intensity.custom_steps import Kernel, SelfExcitingStep
from pymc_intensity.custom_steps.distributions.densities import slot_of
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior
from pymc_intensity.custom_steps.triggering.density import Excitation, TriggeringSlots
from pymc_intensity.custom_steps.triggering.kernel import TriggeringKernel
from pymc_intensity.custom_steps.triggering.with_background import BackgroundAndTriggeringKernel
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder, is_prior
from pymc_intensity.models.part import Part
from pymc_intensity.models.recipe import LOOKING_BACK, ZOO, embedded, zoo_model
from pymc_intensity.models.triggering.conditional import ConstantRate
from pymc_intensity.models.triggering.curve import SelfExciting
from pymc_intensity.models.triggering.history import History, earlier_events, magnitudes_of
from pymc_intensity.models.triggering.likelihood import observe
from pymc_intensity.models.triggering.response import Response

# Omori's law is approximated for offsets c down to this many mean gaps between events.
LEAST_OFFSET_IN_GAPS = 1e-6
LOOKING_BACK.add("self_exciting")


@zoo_model
def self_exciting(
    events: Events,
    *,
    kernel: str = "exponential",
    background: str | Prior | None = None,
    background_options: Mapping[str, Any] | None = None,
    history: Events | Positions | Mapping[str, Any] | None = None,
    branching: Prior | None = None,
    decay: Prior | None = None,
    productivity: Prior | None = None,
    offset: Prior | Length | None = None,
    power: Prior | None = None,
    magnitude_weight: Prior | None = None,
    threshold: float | None = None,
) -> pm.Model:
    """A background rate, to which each event adds a rate that fades.

    At a lag t an event adds `branching` · `decay` · exp(−`decay` t), or by Omori's law
    K exp(α (M − M₀)) (t + c)⁻ᵖ. The result's `intensity` is the whole rate, given the past.

    Parameters
    ----------
    events : Events
        Times without gaps. Replicates are separate histories.
    kernel : "exponential" or "omori"
    background : None, number, distribution or a model's name
        A constant, which is the variable `background`; or that model's rate.
    background_options : dictionary
        For the model that `background` names.
    history : Events, times, or a dictionary of "times" and "marks"
        Events before the window. They trigger later ones, and are not themselves modelled.
    branching : number or distribution
        The mean children of an event; by Omori's law, within the window's length.
    decay : number or distribution
        Of the exponential kernel: 1 over the mean delay of a child.
    productivity : number or distribution
        K, in place of `branching`. The result holds both either way.
    offset, power : number or distribution
        c and p.
    magnitude_weight : number or distribution
        α. By default it is estimated for Omori's law if the marks are numbers, and else 0.
    threshold : float
        M₀. By default the smallest magnitude.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> self_exciting(datasets.coal()).free_RVs
    [background, branching, decay]
    """
    builder = Builder("self_exciting", events)
    if kernel not in ("exponential", "omori"):
        raise ValueError(f"kernel must be 'exponential' or 'omori', not {kernel!r}.")
    omori, record, seen = kernel == "omori", builder.record, builder.seen.as_exact()
    omori_options = {"productivity": productivity, "offset": offset, "power": power}
    for name, value in ({"decay": decay} if omori else omori_options).items():
        if value is not None:
            raise ValueError(f"{name} is no option of the {kernel} kernel.")
    if branching is not None and productivity is not None:
        raise ValueError("branching and productivity follow from each other: give one of them.")
    if not (offset is None or is_prior(offset) or checks.is_number(offset)):
        offset = events.axis.span("offset", offset)

    before, threshold = _magnitudes(events, history, omori, magnitude_weight, threshold)
    full_history = History.of(events, record, before, threshold)
    mean_gap = float(np.diff(full_history.windows).sum()) / max(record.n_events, 1)
    least_offset = min(
        LEAST_OFFSET_IN_GAPS * mean_gap,
        offset if checks.is_number(offset) and offset > 0 else np.inf,
    )
    reach = record.length - full_history.times.min(initial=0)
    response = Response(omori, record.length, reach, least_offset, full_history.magnitudes)

    part = _background(builder, seen, background, background_options)
    priors: dict[str, Any] = {"branching": _or(branching, pm.Gamma.dist(0.5, 1.0))}
    priors = priors if productivity is None else {"productivity": productivity}
    if omori:
        priors["offset"] = _or(offset, pm.LogNormal.dist(np.log(0.03 * mean_gap), 2.5))
        priors["power"] = _or(power, pm.LogNormal.dist(np.log(1.2), 0.35))
    else:
        # Very slow triggering could stand in for a background that varies.
        width = 1.7 if isinstance(background, str) else 2.2
        priors["decay"] = _or(decay, pm.LogNormal.dist(np.log(10 / mean_gap), width))
    if threshold is not None:
        spread = (
            full_history.magnitudes.std() if len(np.unique(full_history.magnitudes)) > 1 else 1.0
        )
        priors["magnitude_weight"] = _or(magnitude_weight, pm.HalfNormal.dist(1.2 / spread))
    hyper = {name: builder.hyperparameter(name, prior) for name, prior in priors.items()}

    seen_history = History.of(events, builder.seen, before, threshold)
    observe(builder, part, seen_history, response, {name: h.tensor for name, h in hyper.items()})
    _use_step(builder, part, seen_history, response, hyper)
    curve = SelfExciting.of(
        part.curve,
        full_history,
        record.exposure,
        response,
        names=list(priors),
        fixed=builder.fixed,
        threshold=threshold,
    )
    named = {"background": background} if isinstance(background, str) else {}
    return builder.finish(curve, kernel=kernel, threshold=threshold, **named)


def _or(prior: Any, default: Prior) -> Prior:
    return default if prior is None else prior


def _magnitudes(
    events: Events, history: Any, omori: bool, weight: Prior | None, threshold: float | None
) -> tuple[Array, float | None]:
    """Return the times and magnitudes of the events before the window, and M₀.

    The magnitudes are counted from M₀, which is None if the model does not weigh them.
    """
    has_numeric_marks = events._marks is not None and events._marks.dtype.kind == "f"
    marked = (omori and has_numeric_marks) if weight is None else is_prior(weight) or weight != 0
    before = earlier_events(events, history, marked)
    if not marked:
        if threshold is not None:
            raise ValueError("threshold is that of the magnitudes, and this model weighs none.")
        return before, None
    magnitudes = np.append(before[1], magnitudes_of(events))
    if threshold is None:
        threshold = magnitudes.min() if len(magnitudes) else 0.0
    elif not (checks.is_number(threshold) and np.isfinite(threshold)):
        raise ValueError(f"threshold must be a number, not {threshold!r}.")
    checks.reject("marks", magnitudes < threshold, magnitudes, "below the threshold")
    before[1] -= threshold
    return before, float(threshold)


def _background(
    builder: Builder, seen: Record, background: Any, options: Mapping[str, Any] | None
) -> Part:
    """Add the background, a constant or an embedded model, and return it as a `Part`."""
    if not isinstance(background, str):
        if options:
            raise ValueError("background_options are for a background that names a model.")
        prior = _or(background, pm.Exponential.dist(1 / builder.record.mean_rate))
        level, part, cells = builder.hyperparameter("background", prior), Part(seen), seen.cells
        part.hyper, part.curve = [level], ConstantRate(builder.fixed)
        part.expected = level.tensor * pt.constant(cells.exposure)
        part.terms = pt.log(level.tensor) * cells.counts - part.expected
        part.log_rate = lambda points: pt.log(level.tensor)
        return part
    if background not in set(ZOO) - LOOKING_BACK:
        raise ValueError(f"background must be None or another model's name, not {background!r}.")
    # Short-lived noise would stand in for the triggering.
    usual = {"noise": False} if background == "additive" else {}
    part = embedded(builder, background, seen, usual | dict(options or {}))
    if part.kernel is not None and type(part.kernel).set_data is Kernel.set_data:
        raise ValueError(f"With these background_options, {background} cannot be a background.")
    return part


def excitation(
    history: History, response: Response, names: list[str], exposure: float
) -> Excitation:
    """Return the arrays that the compiled kernel needs. `names` orders the hyperparameters."""
    line = history.timeline(response.rates, True, edges=np.array([0, response.length]))
    terms = max(len(response.rates), 1)
    return Excitation(
        line=line,
        base=history.units,
        exposure=np.array([exposure]),
        rates=response.rates if response.omori else np.ones(1),
        spans=response.spans,
        levels=response.levels[0],
        shares=response.levels[1],
        slots=TriggeringSlots(*(slot_of(slot.name, names) for slot in fields(TriggeringSlots))),
        heights=np.zeros(terms),
        scratch=np.zeros((3, max(len(line.gaps), terms, len(response.levels[0])))),
        triggered=np.zeros(line.n_rates + 2),
    )


def _use_step(
    builder: Builder,
    part: Part,
    history: History,
    response: Response,
    named: dict[str, Hyperparameter],
) -> None:
    """Attach the triggering's step, joined with the background's kernel if that is a model."""
    constant, record = isinstance(part.curve, ConstantRate), part.record
    if constant:
        named = {"background": part.hyper[0], **named}
    hyper = list(named.values())
    # Another model's kernel accounts for the integral of its own rate.
    problem = excitation(history, response, list(named), record.exposure.total if constant else 0.0)
    kernel = TriggeringKernel(problem, np.array([h.quantile(0.5) for h in hyper]))
    if constant:
        builder.use_step(SelfExcitingStep, kernel, [], hyper)
    elif part.kernel is not None:
        draw, logs = (
            part.reader(builder.model, builder.priors),
            part.curve.evaluator(history.observed[:, None]),
        )
        both = BackgroundAndTriggeringKernel(
            part.rate(builder.model, builder.priors), lambda *at: logs(draw(*at))[0], kernel
        )
        builder.use_step(SelfExcitingStep, both, part.state, part.hyper + hyper)
