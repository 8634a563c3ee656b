"""This module runs the moves of a panel's exact sampler, in the order of a sweep.

The target is the posterior of the model in `problem`. A sweep is Metropolis-within-Gibbs, and its
moves are exact for one of three reasons:

- They change no log-rate, so the likelihood cancels: `exchanges`, and each spread or centre given
  what it governs.
- They are Metropolis–Hastings or Hamiltonian steps under the exact likelihood, in coordinates that
  the parabolas whiten: `series`, `traits` and `shared.update`.
- They are reversible under the parabolas q, and are then accepted with the probability
  min(1, exp Δ(ℓ − q)), where ℓ is the exact log-likelihood. This is the surrogate transition method
  (Liu, 2001), and `_corrected` applies it.

The order matters, because the moves share cached factors. `series.factorise` depends on the traits
and the parabolas. `series.condition_on_shared` depends on that and on the shared parts.
`series.whiten` depends on both, and on the spreads, the regions and each series's state. A new move
must leave the state's log-rates up to date, and must be followed by those calls whose inputs it
changes, before any move that needs them.
"""

import math
from collections.abc import Callable

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import compiled
from pymc_intensity.custom_steps.log_linear.panel import (
    exchanges,
    regions,
    series,
    shared,
    spreads,
    traits,
)
from pymc_intensity.custom_steps.log_linear.panel.chain import (
    PanelChain,
    PanelState,
    log_likelihood_minus_parabolas,
)
from pymc_intensity.custom_steps.moves.joint_moves import TunedProposal
from pymc_intensity.custom_steps.moves.metropolis import ACCEPTED, ENABLED, TRIED, count_untuned
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.numerics import random

MOVES = (
    *("exchange", "regions", "spreads", "series", "traits", "centres_walk", "centres_leap"),
    *("shared_noise", "smoothing", "shared"),
)
EXCHANGE, REGIONS, SPREADS, SERIES, TRAITS, WALK, LEAP, SHARED_NOISE, SMOOTHING, SHARED = range(10)
# The most steps in one Hamiltonian trajectory of the shared effects and noise. A judgement.
MOST_LEAPFROGS = 8
# How many walks, and as many leaps, the traits' centres and spreads make in a sweep. A judgement.
CENTRE_MOVES_PER_SWEEP = 3


@compiled
def _is_accepted(rng: Array, log_ratio: float, move: Array) -> bool:
    """Make the Metropolis–Hastings decision, and count it in the move's row of the ledger."""
    accepted = random.accept(rng, log_ratio)
    count_untuned(move, accepted)
    return accepted


@compiled
def _random_angle(rng: Array) -> float:
    """Draw an angle for the regions' move.

    Small angles are drawn as well as right ones, since over many series the parabolas' errors add
    up.
    """
    return math.pi / 2 * min(3 * random.uniform(rng) ** 2, 1.0)


class PanelSampler:
    """The moves of one chain, with all that they keep between sweeps."""

    def __init__(self, chain: PanelChain, ledger: Array) -> None:
        self.chain, self.ledger, hyper = chain, ledger, chain.state.hyper
        self.exchanges, self.sums = exchanges.Exchanges.of(chain), spreads.SpreadSums.of(chain)
        self.series, self.traits = series.SeriesMoves.of(chain), traits.TraitMoves.of(chain)
        jointly = [*self.traits.guide.slots, *chain.pooling.slow_slots]
        self.tuner = TunedProposal(chain.priors, hyper, jointly, strides=True)
        self.trajectory = Trajectory.sized(len(chain.shared_residuals), MOST_LEAPFROGS, 0.3)
        self.saved = PanelState.sized(chain.rows, chain.pooling, hyper)

    def sweep(self, rng: Array, tune: bool) -> None:
        """Make each move that the ledger enables."""
        chain, ledger = self.chain, self.ledger
        series.factorise(chain)
        if ledger[EXCHANGE, ENABLED]:
            exchanges.update(rng, self.exchanges)
            spreads.move_alone(rng, chain, self.sums)
            traits.move_centres_alone(rng, self.traits.guide)
            ledger[EXCHANGE, [ACCEPTED, TRIED]] += 1
        series.condition_on_shared(chain)
        if ledger[REGIONS, ENABLED] and len(chain.pooling.order):
            self._corrected(rng, self._move_regions, REGIONS, tempered=True)
        if ledger[SPREADS, ENABLED]:
            self._corrected(rng, self._scale_departures, SPREADS, tempered=True)
        series.whiten(chain)
        if ledger[SERIES, ENABLED]:
            series.update(rng, self.series, tune)
            ledger[SERIES, [ACCEPTED, TRIED]] += self.series.ledger[:, [ACCEPTED, TRIED]].sum(0)
            self.series.ledger[:, [ACCEPTED, TRIED]] = 0
        if chain.state.traits.size and ledger[TRAITS : LEAP + 1, ENABLED].any():
            self._move_traits(rng, tune)
        if ledger[SHARED_NOISE, ENABLED] and chain.state.shared_noise.size:
            self._corrected(rng, self._move_shared_noise, SHARED_NOISE, tempered=False)
        if ledger[SMOOTHING, ENABLED] and chain.pooling.smoothing_slots.size:
            self._corrected(rng, self._move_smoothing, SMOOTHING, tempered=False)
        if ledger[SHARED, ENABLED]:
            shared.subtract_and_whiten(chain)
            shared.update(rng, chain, self.trajectory, ledger[SHARED], tune)
            shared.colour_and_add(chain)

    def _corrected(
        self, rng: Array, propose: Callable[[Array], None], move: int, tempered: bool
    ) -> None:
        """Make a move that is reversible under the parabolas, and accept or undo it by the exact
        likelihood.

        `tempered` says which parabolas it uses: the moves of the series use the tempered ones, and
        those of the shared parts the plain ones.
        """
        chain = self.chain
        self.saved.copy_from(chain.state)
        before = log_likelihood_minus_parabolas(chain, tempered)
        propose(rng)
        ratio = log_likelihood_minus_parabolas(chain, tempered) - before
        if not _is_accepted(rng, ratio, self.ledger[move]):
            chain.state.copy_from(self.saved)

    def _move_regions(self, rng: Array) -> None:
        """Propose the regions' values, with the residuals of all the series held fixed."""
        series.whiten(self.chain)
        regions.move(rng, self.exchanges, _random_angle(rng))
        series.colour_departures(self.chain)
        series.colour_noise(self.chain)

    def _scale_departures(self, rng: Array) -> None:
        """Propose to scale the spreads and their departures, with the noise's residuals held
        fixed.
        """
        series.whiten_noise(self.chain)
        spreads.move_with_departures(rng, self.chain, self.sums)
        series.colour_noise(self.chain)

    def _move_shared_noise(self, rng: Array) -> None:
        """Propose the shared noise's scale and time, with the shared residuals held fixed."""
        shared.subtract_and_whiten(self.chain)
        shared.move_noise_hyper(rng, self.chain)
        shared.colour_and_add(self.chain)

    def _move_smoothing(self, rng: Array) -> None:
        """Propose the blocks' amplitudes and smoothnesses, together with their effects."""
        shared.subtract_and_whiten(self.chain)
        shared.move_smoothing(rng, self.chain)
        shared.colour_and_add(self.chain)

    def _move_traits(self, rng: Array, tune: bool) -> None:
        """Move each series's traits, and then their centres and spreads together with them."""
        moves, ledger, proposal = self.traits, self.ledger, self.tuner.proposal
        traits.fill_values(moves)
        if ledger[TRAITS, ENABLED]:
            traits.update(rng, moves, ledger[TRAITS])
        for move in (WALK, LEAP) * CENTRE_MOVES_PER_SWEEP:
            if ledger[move, ENABLED] and len(proposal.moved):
                traits.move_centres_with_traits(
                    rng, moves, proposal, move == LEAP, ledger[move], tune
                )
