"""The compiled moves of the effects, of the frailties' variance, and of the frailties.

The first two have the frailties integrated out, and so must be followed by the third.
"""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled, helper
from pymc_intensity.custom_steps.distributions.densities import is_free, log_prior_of_log
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    count_proposal,
    count_untuned,
)
from pymc_intensity.custom_steps.numerics import dense, random, vector
from pymc_intensity.custom_steps.recurrent import density
from pymc_intensity.custom_steps.recurrent.density import SpellProblem

# The rows of the ledger that `sweep` is given.
EFFECTS, VARIANCE, FRAILTY = range(3)
# A trajectory of this length takes a standard normal to a point that is independent of its start.
QUARTER_TURN = math.pi / 2
# The most leapfrog steps of a trajectory, which only a poor mass matrix calls for. A judgement.
MOST_LEAPFROGS = 12
# The acceptance rate toward which the leapfrog's step is tuned, as in Stan.
ACCEPTANCE = 0.8
# A slice is widened by at most so many of its widths. Any limit is valid.
MOST_WIDTHS = 20
# A piece at risk keeps at least this exposure, since zero would mean a gap to the baseline's
# kernel.
LEAST_EXPOSURE = 1e-100


@compiled
def sweep(
    rng: Array,
    problem: SpellProblem,
    masses: Array,
    effects: Array,
    spreads: Array,
    root: Array,
    variance: Array,
    prior: Array,
    log_frailties: Array,
    is_redrawn: bool,
    ledger: Array,
    tune: bool,
    exposure: Array,
) -> None:
    """Make the three moves, and fill in the `exposure` that the baseline then has on each piece.

    `masses` are the integrals of λ₀ over the pieces. The effects have normal priors with these
    `spreads`, and `root` is the Cholesky factor of their approximate posterior precision.
    `variance` holds θ alone. `is_redrawn` says that an earlier move has integrated the frailties
    out.
    """
    density.fill_baseline(problem, masses)
    if ledger[EFFECTS, ENABLED] and len(effects):
        work = np.empty((3, len(effects)))
        _move_effects(
            rng, problem, effects, spreads, root, variance[0], work, ledger[EFFECTS], tune
        )
        is_redrawn = True
    else:
        density.fill_hazards(problem, effects)
    if ledger[VARIANCE, ENABLED] and is_free(prior):
        _move_variance(rng, problem, variance, prior, ledger[VARIANCE], tune)
        is_redrawn = True
    if len(log_frailties) and (is_redrawn or ledger[FRAILTY, ENABLED]):
        shape = 1 / variance[0]
        for s in range(len(log_frailties)):
            log_frailties[s] = random.log_gamma(rng, shape + problem.counts[s])
        for s in range(len(log_frailties)):
            log_frailties[s] -= vector.log(shape + problem.hazards[s])
        count_untuned(ledger[FRAILTY], True)
    _fill_exposure(problem, log_frailties, exposure)


@helper
def _log_target(
    problem: SpellProblem, effects: Array, spreads: Array, variance: float, at_events: float
) -> float:
    """Return the effects' log-posterior, given what `fill_hazards` has returned for them."""
    value = at_events + density.log_factors(problem, variance)
    for k in range(len(effects)):
        value -= (effects[k] / spreads[k]) ** 2 / 2
    return value


@helper
def _kick(
    problem: SpellProblem,
    effects: Array,
    spreads: Array,
    root: Array,
    variance: float,
    step: float,
    momentum: Array,
    scratch: Array,
) -> None:
    """Add `step` times the gradient to the momentum, which is in whitened coordinates."""
    density.fill_gradient(problem, variance, scratch)
    for k in range(len(effects)):
        scratch[k] -= effects[k] / spreads[k] ** 2
    dense.solve_lower(root, scratch)
    vector.add_multiple(step, scratch, momentum)


@helper
def _move_effects(
    rng: Array,
    problem: SpellProblem,
    effects: Array,
    spreads: Array,
    root: Array,
    variance: float,
    work: Array,
    move: Array,
    tune: bool,
) -> None:
    """Move the effects by Hamiltonian Monte Carlo (Neal, 2011), and leave `problem` at them."""
    proposal, momentum, scratch = work[0], work[1], work[2]
    leapfrogs = min(math.ceil(QUARTER_TURN / move[SCALE]), MOST_LEAPFROGS)
    step = min(move[SCALE], QUARTER_TURN / leapfrogs) * (0.8 + 0.4 * random.uniform(rng))
    vector.copy(effects, proposal)
    for k in range(len(effects)):
        momentum[k] = random.normal(rng)
    at_events = density.fill_hazards(problem, proposal)
    before = _log_target(problem, proposal, spreads, variance, at_events)
    before -= vector.dot(momentum, momentum) / 2
    for leap in range(leapfrogs):
        _kick(
            problem,
            proposal,
            spreads,
            root,
            variance,
            step if leap else step / 2,
            momentum,
            scratch,
        )
        vector.copy(momentum, scratch)
        dense.solve_upper(root, scratch)
        vector.add_multiple(step, scratch, proposal)
        at_events = density.fill_hazards(problem, proposal)
    _kick(problem, proposal, spreads, root, variance, step / 2, momentum, scratch)
    after = _log_target(problem, proposal, spreads, variance, at_events)
    accepted = random.accept(rng, after - vector.dot(momentum, momentum) / 2 - before)
    if accepted:
        vector.copy(proposal, effects)
    else:
        density.fill_hazards(problem, effects)
    count_proposal(move, accepted, tune, ACCEPTANCE)
    move[SCALE] = min(move[SCALE], QUARTER_TURN)


@helper
def _log_target_of_variance(problem: SpellProblem, prior: Array, log_variance: float) -> float:
    variance = math.exp(log_variance)
    return density.log_factors(problem, variance) + log_prior_of_log(prior, variance)


@helper
def _move_variance(
    rng: Array, problem: SpellProblem, variance: Array, prior: Array, move: Array, tune: bool
) -> None:
    """Move log θ by slice sampling with stepping out (Neal, 2003).

    A slice crosses the long tail toward θ = 0 in one step, as a random walk does not.
    """
    start, width = math.log(variance[0]), move[SCALE]
    height = _log_target_of_variance(problem, prior, start) - random.exponential(rng)
    low = start - width * random.uniform(rng)
    high, to_the_left = low + width, random.integer(rng, MOST_WIDTHS)
    for _ in range(to_the_left):
        if not _log_target_of_variance(problem, prior, low) > height:
            break
        low -= width
    for _ in range(MOST_WIDTHS - 1 - to_the_left):
        if not _log_target_of_variance(problem, prior, high) > height:
            break
        high += width
    while high - low > 1e-12:
        tried = low + (high - low) * random.uniform(rng)
        if _log_target_of_variance(problem, prior, tried) > height:
            variance[0] = math.exp(tried)
            break
        if tried < start:
            low = tried
        else:
            high = tried
    count_untuned(move, True)
    if tune:  # toward about the width of a typical slice
        move[SCALE] += 0.05 * (4 * abs(math.log(variance[0]) - start) - width)


@helper
def _fill_exposure(problem: SpellProblem, log_frailties: Array, exposure: Array) -> None:
    """Sum z exp(η) times the amount over the spells at risk, on each piece that is no gap."""
    changes, frailties = problem.by_piece, problem.by_subject
    vector.fill(changes, 0.0)
    vector.fill(frailties, 1.0)
    for s in range(len(log_frailties)):
        frailties[s] = vector.exp(log_frailties[s])
    for j in range(len(problem.subjects)):
        weight = problem.amounts[j] * problem.risks[j] * frailties[problem.subjects[j]]
        changes[problem.stop_pieces[j]] += weight
        changes[problem.first_pieces[j]] -= weight
    total = 0.0
    for k in range(len(exposure) - 1, -1, -1):  # from the end, where few subjects are left
        total += changes[k + 1]
        if exposure[k] > 0:
            exposure[k] = max(total, LEAST_EXPOSURE)
