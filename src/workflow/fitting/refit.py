"""Build a result's model again, and fit it without some of its cells.

LOO and the forward score do this where importance sampling is unreliable.
"""

import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_intensity import _compat
from pymc_intensity._types import Array, Seed
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models.builder import ShownEvents, description_of
from pymc_intensity.models.recipe import FOR_SUBJECTS, ZOO, decode
from pymc_intensity.workflow.checks.convergence import rhat_and_ess
from pymc_intensity.workflow.checks.diagnostics import (
    BRIEF_ESS,
    BRIEF_RHAT,
    approximation,
    divergences,
    had_chains,
)
from pymc_intensity.workflow.description import described_in
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.laplace import approximate
from pymc_intensity.workflow.fitting.rounds import Goal, draw_to, samples_alone, short_tuning
from pymc_intensity.workflow.fitting.sampling import sample
from pymc_intensity.workflow.fitting.through_pymc import NUTS_TUNING, draw

# A refit has two chains, the fewest that R-hat can compare, and at most so many draws in each.
CHAINS = 2
DRAWS = 500
# A refit by NUTS is trusted up to this share of divergent draws. A judgement.
MOST_DIVERGENCES = 0.01
# The goals of a refit for each use. Bridging also draws on the whole fit, so it needs the fewest.
TO_BRIDGE = Goal(2 * BRIEF_ESS, DRAWS, 1.03)
FOR_A_FOLD = Goal(3 * BRIEF_ESS, DRAWS, 1.03)
FOR_STRETCHES = Goal(10 * BRIEF_ESS, DRAWS, 1.03)
# Rough costs in microseconds on a usual machine. No clock is read, so a seed fixes what is done.
PER_DRAW = 150.0
PER_LEAPFROG = 200.0
TO_COMPILE = 5e6
TO_BUILD = 1e5
# So many sweeps cost about as much as a quick fit.
QUICK_SWEEPS = 200


class Refit(NamedTuple):
    """The left-out cells' log-likelihood by (draw, cell), and whether the refit converged."""

    terms: Array
    converged: bool


def obstacle(fit: Fit) -> str | None:
    """Return a clause on why a fit cannot be repeated, or None if it can."""
    if fit.modified:
        return "terms were added to its model, or it is a copy"
    if fit.name not in ZOO | FOR_SUBJECTS:
        return "its model is not in the zoo"
    if fit.recipe is not None:
        return None
    if "series" in json.loads(described_in(fit.result).attrs["intensity_settings"]):
        return "it was fitted in a panel"
    return "one of its options could not be stored"


@contextmanager
def quietly() -> Iterator[None]:
    """Silence PyMC's notes on each fit within this context."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def fitted_quietly(model: pm.Model, rng: np.random.Generator, options: dict[str, Any]) -> Fit:
    """Make one of many fits. An interrupt is raised, so that it stops them all."""
    with quietly():
        idata = sample(model, random_seed=rng, progressbar=False, **options)
    if interruption(idata):
        raise KeyboardInterrupt
    return Fit.read(idata)


def _rebuilt(fit: Fit, left_out: Array | None = None) -> pm.Model:
    """Build the fit's model again, without any cells that `left_out` marks in its likelihood."""
    assert fit.recipe is not None
    # Until format 4, the default resolution was that of each paper's rule.
    piloted = described_in(fit.result).attrs["intensity_format"] >= 4
    record = fit.events.record
    seen = record if left_out is None or fit.curve.by_subject else record.without(left_out)
    events, build = ShownEvents(fit.events, seen, piloted=piloted), (ZOO | FOR_SUBJECTS)[fit.name]
    if fit.curve.by_subject:
        events.left_out_subjects = left_out
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first fit gave them
        return build(events, **{name: decode(value) for name, value in fit.recipe.items()})


def _mean_stat(fit: Fit, name: str, otherwise: float) -> float:
    stats = _compat.get_group(fit.result, "sample_stats")
    return float(stats[name].mean()) if stats is not None and name in stats else otherwise


def _brief_run(fit: Fit, kernel: Kernel) -> tuple[int, int]:
    """Return the sweeps in each draw of a brief refit, and its draws of tuning."""
    tune = short_tuning(kernel.tuning)
    return math.ceil(_mean_stat(fit, "sweeps", kernel.usual_sweeps)), min(tune, max(100, tune // 3))


def refit_seconds(fit: Fit) -> float:
    """Estimate how many seconds a brief refit takes, from the fit's sweeps or leapfrogs."""
    if (plan := plan_of(_rebuilt(fit))) is None:
        each = PER_DRAW + PER_LEAPFROG * _mean_stat(fit, "n_steps", 30)
        return (TO_COMPILE + CHAINS * (DRAWS + NUTS_TUNING) * each) / 1e6
    sweeps, tune = _brief_run(fit, plan.kernel)
    if not sweeps:  # a Laplace approximation
        return (TO_BUILD + QUICK_SWEEPS * plan.kernel.sweep_cost) / 1e6
    # The whole allowance of draws, since `sweep_cost` errs on the low side.
    return CHAINS * (DRAWS + tune) * (PER_DRAW + plan.kernel.sweep_cost * sweeps) / 1e6


def without(
    fit: Fit, left_out: Array, random_seed: Seed, goal: Goal, summing: Array | None = None
) -> Refit:
    """Fit the cells that `left_out` does not mark, until the `goal` is met, and score the rest.

    With `summing`, a matrix by (cell, stretch), the terms are those of the stretches.
    One `TO_BRIDGE` leaves out so little that it can take over the fit's sweeps, and tune less.
    Default priors and bins stay those of all the events, so that it is the same model.
    """
    model = _rebuilt(fit, left_out)
    with warnings.catch_warnings(), quietly():
        warnings.simplefilter("ignore")
        options: dict[str, Any] = {
            "chains": CHAINS,
            "random_seed": random_seed,
            "progressbar": False,
        }
        if approximation(fit.result):
            result = approximate(model, DRAWS, **options)
        elif (plan := plan_of(model)) is None or not samples_alone(model):
            result = draw(model, DRAWS, **options)
        elif goal is TO_BRIDGE:
            sweeps, tune = _brief_run(fit, plan.kernel)
            result = draw_to(model, goal, sweeps=sweeps, tune=tune, **options)
        else:
            result = draw_to(model, goal, **options)
    if interruption(result):
        raise KeyboardInterrupt
    # Its own curve, since a fit that was saved by an earlier release may have other defaults.
    again = replace(fit, result=result, curve=description_of(model).curve)
    cells, width = again.curve.cell_terms(fit.events.record)
    terms = again.map(
        lambda d: cells(d)[:, left_out] if summing is None else cells(d) @ summing,
        width,
        progress=None,
    )
    # What the refit is for is the left-out cells' terms, and what drives them all.
    watched = [terms[:, :: terms.shape[1] // 50 + 1].T]
    watched += [
        values[None]
        for name, values in again.draws().items()
        if values.ndim == 1 and not (approximation(result) and again.curve.is_rough(name))
    ]
    values = np.nan_to_num(np.vstack(watched)).reshape(-1, CHAINS, len(terms) // CHAINS)
    varying = values[(values != values[:, :1, :1]).any(axis=(1, 2))]
    converged = len(varying) > 0 and divergences(result) <= MOST_DIVERGENCES * len(terms)
    if converged and had_chains(result):
        rhat, ess = rhat_and_ess(varying)
        converged = bool(rhat.max() <= BRIEF_RHAT and ess.min() >= BRIEF_ESS)
    return Refit(terms, converged)
