"""The likelihood of subjects' recurrent events, with their gamma frailties integrated out.

Subject s has nₛ events at the rate zₛ λ₀(t) exp(ηₛ(t)), with zₛ ~ Gamma(1/θ, 1/θ). Let Hₛ be the
integral of λ₀ exp(η) over its spells. Beside the factor λ₀ exp(η) at each event, it then has

    ∏ (1 + jθ) over j < nₛ,  times  (1 + θ Hₛ)^(−nₛ − 1/θ),

and given the rest, zₛ ~ Gamma(1/θ + nₛ, 1/θ + Hₛ) (Lawless, 1987; Nielsen et al., 1992). At θ = 0,
the factor is exp(−Hₛ), which is the model of Andersen and Gill (1982).
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.numerics import dense, vector


@dataclass(frozen=True, eq=False)
class SpellProblem(Bundle):
    """The spells as compiled code reads them, and the values of the point last evaluated.

    The linear predictor is η = `offsets` + effects · `design`.
    """

    subjects: Array  # by spell
    first_pieces: Array  # by spell
    stop_pieces: Array  # by spell: the piece after its last
    amounts: Array  # by spell
    spell_counts: Array  # by spell
    design: Array  # by (effect, spell)
    counts: Array  # by subject
    exceeding: Array  # for j = 0, 1, …: the number of subjects that have more than j events
    offsets: Array  # by spell
    baseline: Array  # by spell: its amount times the integral of λ₀ over it
    risks: Array  # by spell: exp(η)
    hazards: Array  # by subject: H
    by_piece: Array  # scratch, with one entry more than there are pieces
    by_spell: Array  # scratch
    by_subject: Array  # scratch


@helper
def fill_baseline(problem: SpellProblem, masses: Array) -> None:
    """Fill in each spell's `baseline`, from the integrals of λ₀ over the pieces."""
    running = problem.by_piece
    running[0] = 0.0
    for k in range(len(masses)):
        running[k + 1] = running[k] + masses[k]
    for j in range(len(problem.subjects)):
        mass = running[problem.stop_pieces[j]] - running[problem.first_pieces[j]]
        problem.baseline[j] = problem.amounts[j] * mass


@helper
def fill_hazards(problem: SpellProblem, effects: Array) -> float:
    """Fill in the `risks` and the `hazards`, and return the sum of η over the events."""
    risks, hazards = problem.risks, problem.hazards
    dense.combine_rows(problem.design, 1.0, effects, risks)
    vector.add_multiple(1.0, problem.offsets, risks)
    at_events = vector.dot(problem.spell_counts, risks)
    for j in range(len(risks)):
        risks[j] = vector.exp(risks[j])
    vector.fill(hazards, 0.0)
    for j in range(len(risks)):
        hazards[problem.subjects[j]] += problem.baseline[j] * risks[j]
    return at_events


@helper
def log_factors(problem: SpellProblem, variance: float) -> float:
    """Return the sum of the logs of the subjects' factors, at the present `hazards`."""
    hazards, terms = problem.hazards, problem.by_subject
    if variance == 0:
        return -vector.total(hazards)
    shape = 1 / variance
    for s in range(len(hazards)):
        # This is log1p in a form that vectorises. The second term undoes the rounding of the sum.
        scaled = variance * hazards[s]
        whole = 1 + scaled
        terms[s] = (problem.counts[s] + shape) * (
            vector.log(whole) + (scaled - (whole - 1)) / whole
        )
    total = -vector.total(terms)
    for j in range(1, len(problem.exceeding)):
        total += problem.exceeding[j] * math.log1p(j * variance)
    return total


@helper
def fill_gradient(problem: SpellProblem, variance: float, out: Array) -> None:
    """Fill in the log-likelihood's gradient in the effects, at the present `hazards`."""
    frailties, residuals = problem.by_subject, problem.by_spell
    for s in range(len(frailties)):  # their conditional means
        frailties[s] = (1 + variance * problem.counts[s]) / (1 + variance * problem.hazards[s])
    for j in range(len(residuals)):
        expected = frailties[problem.subjects[j]] * problem.baseline[j] * problem.risks[j]
        residuals[j] = problem.spell_counts[j] - expected
    for k in range(len(out)):
        out[k] = vector.dot(problem.design[k], residuals)


@compiled
def log_marginal(problem: SpellProblem, masses: Array, effects: Array, variance: float) -> float:
    """Return the log-likelihood without the frailties, and without log λ₀ at the events."""
    fill_baseline(problem, masses)
    return fill_hazards(problem, effects) + log_factors(problem, variance)


def information(problem: SpellProblem, variance: float) -> Array:
    """Return minus the Hessian of `log_marginal` in the effects, at the point last evaluated."""
    spread = 1 + variance * problem.hazards
    frailties = (1 + variance * problem.counts) / spread
    weighted = problem.design * (problem.baseline * problem.risks)
    by_subject = np.array([np.bincount(problem.subjects, row, len(spread)) for row in weighted])
    by_subject = by_subject.reshape(len(weighted), len(spread))
    absorbed = (by_subject * (frailties * variance / spread)) @ by_subject.T
    return (weighted * frailties[problem.subjects]) @ problem.design.T - absorbed
