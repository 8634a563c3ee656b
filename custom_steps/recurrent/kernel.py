"""The kernel of recurrent events, which takes turns with the kernel of any baseline.

| move | updates |
| --- | --- |
| `level` | the baseline times a constant, by a random walk |
| `spreads` | the hyperparameters of smooth terms, by random walks |
| `coefficients` | each coefficient that has a user's prior, by a random walk |
| `effects` | all the other effects together, by Hamiltonian Monte Carlo |
| `frailty_variance` | θ, by slice sampling |
| `frailty` | the frailties, from their gamma conditionals |

All but the last have the frailties integrated out, so neither a θ near zero nor a trade between the
baseline's level and the frailties' mean slows the chain. The frailties are drawn anew after them,
which makes this a partially collapsed Gibbs sampler (van Dyk and Park, 2008). Given the frailties
and the effects, the pooled events are a Poisson process with the baseline's rate. So the baseline's
own moves follow, with the subjects' summed relative rates as their exposure.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import is_free, log_prior
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    count_proposal,
    count_untuned,
    uniforms,
)
from pymc_intensity.custom_steps.recurrent import density
from pymc_intensity.custom_steps.recurrent.density import SpellProblem
from pymc_intensity.custom_steps.recurrent.moves import sweep
from pymc_intensity.events.storage.spells import Spells

# The rows of the ledger after the baseline's. From `COMPILED` on, they are those of `sweep`.
LEVEL, SPREADS, COEFFICIENTS, COMPILED = range(4)
# The best acceptance rate of a random walk in one dimension.
WALK_ACCEPTANCE = 0.44
# During tuning, the effects' mass matrix is revised after so many turns. A judgement.
TURNS_PER_REVISION = 20
# Its newest value gets this weight, so that those of the first, far-off turns are soon forgotten.
WEIGHT_OF_A_REVISION = 0.3
# Tuning may give a draw so many sweeps, whatever they cost, so that large cohorts mix as well.
SWEEPS_ALLOWED = 4


class SmoothPrior(NamedTuple):
    """A slice of the `effects` whose spreads follow from hyperparameters, given by their slots.

    The variances add up to the amplitude squared, and fall as rank^(−2 · smoothness).
    """

    effects: slice
    ranks: Array
    amplitude: int
    smoothness: int | None

    def spreads(self, hyper: Array) -> Array:
        shares = self.ranks ** (0.0 if self.smoothness is None else -2 * hyper[self.smoothness])
        return hyper[self.amplitude] * np.sqrt(shares / shares.sum())


class Regression(NamedTuple):
    """The covariates' part of the model. Slots count from the end of the baseline's.

    `design` is by (effect, spell), and `spreads` are the effects' prior's, but for the `smooths`.
    `columns` has the values by spell of each coefficient that is a hyperparameter, by its slot.
    """

    design: Array
    spreads: Array
    smooths: list[SmoothPrior]
    columns: dict[int, Array]


class RecurrentKernel(Alternating):
    """The state is the baseline's, then any effects, then the logs of any frailties.

    The hyperparameters are the baseline's, then the regression's, and θ last. θ is 0 without
    frailty.
    """

    moves = added_moves = (
        "level",
        "spreads",
        "coefficients",
        "effects",
        "frailty_variance",
        "frailty",
    )

    def __init__(
        self, rate: Rate, spells: Spells, regression: Regression, has_frailty: bool
    ) -> None:
        self.spells, self.regression, self.has_frailty = spells, regression, has_frailty
        n_effects, pieces = len(regression.spreads), len(spells.edges) - 1
        walks = len(regression.columns) + 4 * len(regression.smooths)
        per_spell = 0.1 + 0.003 * n_effects + 0.01 * walks
        super().__init__(rate, 100 + 30 * walks + 0.02 * pieces + per_spell * len(spells))
        self.work_limits = 40.0, max(Kernel.work_limits[1], SWEEPS_ALLOWED * self.sweep_cost)
        self.usual_sweeps = 2

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        spells, record = self.spells, self.rate.record
        self.problem, self.exposure = _problem(spells, self.regression.design), self.exposure.copy()
        self.spreads, self.turns = self.regression.spreads.copy(), 0
        self.added_priors = priors[self.rate.hypers :]
        # Each random walk tunes a step of its own: one row for each hyperparameter and kind of
        # walk.
        self.walks = np.zeros((2, len(self.added_priors), self.ledger.shape[1]))
        self.walks[..., SCALE] = 0.5
        for slot, column in self.regression.columns.items():
            self.walks[0, slot, SCALE] = (1e-300 + column.var() * (1 + record.n_events)) ** -0.5
        self.ledger[self.first + LEVEL, SCALE] = 2 / math.sqrt(1 + record.n_events)
        # The first mass matrix is that of a constant baseline, so it depends on the data alone.
        masses = record.mean_rate * np.diff(spells.edges)
        density.log_marginal(self.problem, masses, np.zeros(len(self.spreads)), 0.0)
        self.information = density.information(self.problem, 0.0)
        self.root = np.zeros_like(self.information)
        self.is_root_current = False

    def set_data(self, counts: Array, exposure: Array) -> None:
        raise NotImplementedError("The exposure of recurrent events follows from their spells.")

    def _effects(self, state: list[Array]) -> Array:
        return state[self.rate.states] if len(self.spreads) else np.zeros(0)

    def _log_frailties(self, state: list[Array]) -> Array:
        return state[-1] if self.has_frailty else np.zeros(0)

    def _masses(self, state: list[Array], hyper: Array) -> Array:
        """Return the integral of the baseline over each piece."""
        return self.rate.expected(*self.of_rate(state, hyper))

    def _follow(self, added: Array) -> None:
        """Bring the spreads and the offsets up to date with the `added` hyperparameters."""
        for smooth in self.regression.smooths:
            self.spreads[smooth.effects], self.is_root_current = smooth.spreads(added), False
        if columns := self.regression.columns:
            self.problem.offsets[:] = sum(added[slot] * column for slot, column in columns.items())

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        added, ledger = hyper[self.rate.hypers :], self.ledger[self.first :]
        effects, log_frailties = self._effects(state), self._log_frailties(state)
        is_redrawn = bool(ledger[:COMPILED, ENABLED].any())
        self._follow(added)
        for _ in range(sweeps):
            masses = self._masses(state, hyper)
            if self.has_frailty and ledger[LEVEL, ENABLED]:
                masses = self._move_level(rng, state, hyper, masses, tune)
            if self.regression.smooths or self.regression.columns:
                self._walk(rng, effects, added, masses, tune)
            if not self.is_root_current:
                self.root = np.linalg.cholesky(self.information + np.diag(self.spreads**-2.0))
                self.is_root_current = True
            sweep(
                rng,
                self.problem,
                masses,
                effects,
                self.spreads,
                self.root,
                added[-1:],
                self.added_priors[-1],
                log_frailties,
                is_redrawn,
                ledger[COMPILED:],
                tune,
                self.exposure,
            )
            if tune:
                self._revise_information(added[-1])
            self.inner.set_data(self.tallies, self.exposure)
            if self.rate_moves:
                self.run_rate(rng, state, hyper, tune)

    def _revise_information(self, variance: float) -> None:
        self.turns += 1
        if self.turns % TURNS_PER_REVISION == 0:
            latest = density.information(self.problem, variance)
            self.information = self.information + WEIGHT_OF_A_REVISION * (latest - self.information)
            self.is_root_current = False

    def _without_frailties(self, state: list[Array], hyper: Array, masses: Array) -> float:
        """Return the baseline's log-posterior with the frailties integrated out."""
        # The baseline's own density has taken ∫ λ₀ e off, for whatever exposure it was last given.
        of_baseline = self.inner.log_density(*self.of_rate(state, hyper)) + self.exposure @ masses
        return of_baseline + density.log_marginal(
            self.problem, masses, self._effects(state), hyper[-1]
        )

    def _move_level(
        self, rng: Array, state: list[Array], hyper: Array, masses: Array, tune: bool
    ) -> Array:
        """Propose to multiply the baseline by a constant. Return its masses after the move."""
        move, (size, chance, _) = self.ledger[self.first + LEVEL], uniforms(rng)
        before = self._without_frailties(state, hyper, masses)
        proposal = [values.copy() for values in state[: self.rate.states]] + state[
            self.rate.states :
        ]
        log_factor = (2 * size - 1) * 2 * move[SCALE]
        jacobian = self.inner.rescale(*self.of_rate(proposal, hyper), log_factor)
        new_masses = self._masses(proposal, hyper)
        ratio = self._without_frailties(proposal, hyper, new_masses) - before + jacobian
        accepted = bool(math.log(chance) < ratio)
        count_proposal(move, accepted, tune, WALK_ACCEPTANCE)
        move[SCALE] = min(move[SCALE], 2.0)  # in case the baseline has no level that could move
        if not accepted:
            return masses
        for values, new in zip(state[: self.rate.states], proposal, strict=False):
            values[...] = new
        return new_masses

    def _log_regression(self, effects: Array, added: Array, masses: Array) -> float:
        """Return the log-posterior of the effects and their hyperparameters, without frailties."""
        self._follow(added)
        value = density.log_marginal(self.problem, masses, effects, added[-1])
        return value + self._log_priors(effects, added)

    def _log_priors(self, effects: Array, added: Array) -> float:
        value = -np.sum((effects / self.spreads) ** 2 / 2 + np.log(self.spreads))
        return float(value + sum(map(log_prior, self.added_priors, added)))

    def _walk(self, rng: Array, effects: Array, added: Array, masses: Array, tune: bool) -> None:
        """Move each of the regression's hyperparameters by a random walk.

        One of a smooth term walks twice: with the effects held, and with them scaled along. The
        first mixes where the data decide the effects, and the second where the prior does.
        """
        walks = [(COEFFICIENTS, slot, False) for slot in self.regression.columns]
        for smooth in self.regression.smooths:
            slots = [slot for slot in (smooth.amplitude, smooth.smoothness) if slot is not None]
            walks += [(SPREADS, slot, scales) for slot in slots for scales in (False, True)]
        value = self._log_regression(effects, added, masses)
        for row, slot, scales_effects in walks:
            if not (self.ledger[self.first + row, ENABLED] and is_free(self.added_priors[slot])):
                continue
            walk, (size, chance, _) = self.walks[int(scales_effects), slot], uniforms(rng)
            change, new_added, new_effects = (
                (4 * size - 2) * walk[SCALE],
                added.copy(),
                effects.copy(),
            )
            self._follow(added)
            old_spreads, log_jacobian = self.spreads.copy(), 0.0
            if row == COEFFICIENTS:
                new_added[slot] += change
            else:
                new_added[slot], log_jacobian = added[slot] * math.exp(change), change
            if scales_effects:
                self._follow(new_added)
                new_effects *= self.spreads / old_spreads
                log_jacobian += float(np.log(self.spreads / old_spreads).sum())
            with np.errstate(all="ignore"):
                proposed = self._log_regression(new_effects, new_added, masses)
            if accepted := bool(math.log(chance) < proposed - value + log_jacobian):
                value, effects[:], added[:] = proposed, new_effects, new_added
            count_proposal(walk, accepted, tune, WALK_ACCEPTANCE)
            count_untuned(self.ledger[self.first + row], accepted)
        self._follow(added)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        added, problem, masses = hyper[self.rate.hypers :], self.problem, self._masses(state, hyper)
        # For rounded times, the baseline's density has a constant that depends on its exposure.
        self.exposure = self.rate.record.exposure.values.copy()
        self.inner.set_data(self.tallies, self.exposure)
        self._follow(added)
        value = self._without_frailties(state, hyper, masses)
        value += self._log_priors(self._effects(state), added)
        if self.has_frailty:  # the conditional density of their logs
            shapes, rates = 1 / added[-1] + problem.counts, 1 / added[-1] + problem.hazards
            logs = state[-1] + np.log(rates)
            value += np.sum(shapes * logs - np.exp(logs) - gammaln(shapes))
        return float(value)

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(super().probes(state, hyper), self._effects(state)[:8])


def _problem(spells: Spells, design: Array) -> SpellProblem:
    """Lay out the spells for compiled code, with scratch arrays for one chain."""
    first_pieces, stop_pieces = spells.pieces
    n_subjects = len(spells.names)
    return SpellProblem(
        subjects=spells.subjects.astype(np.int64),
        first_pieces=first_pieces,
        stop_pieces=stop_pieces,
        amounts=spells.amounts,
        spell_counts=np.bincount(spells.event_spells, minlength=len(spells)).astype(float),
        design=design,
        counts=spells.counts.astype(float),
        exceeding=(n_subjects - np.bincount(spells.counts).cumsum()).astype(float),
        offsets=np.zeros(len(spells)),
        baseline=np.zeros(len(spells)),
        risks=np.zeros(len(spells)),
        hazards=np.zeros(n_subjects),
        by_piece=np.zeros(len(spells.edges)),
        by_spell=np.zeros(len(spells)),
        by_subject=np.zeros(n_subjects),
    )
