"""The exact moves of a panel's chain, in the order of a sweep."""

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
    log_beyond_parabolas,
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
MOST_LEAPFROGS, ATTEMPTS = 8, 3


@compiled
def _is_accepted(rng: Array, log_ratio: float, move: Array) -> bool:
    accepted = random.accept(rng, log_ratio)
    count_untuned(move, accepted)
    return accepted


@compiled
def _some_angle(rng: Array) -> float:
    """Small ones too, since over many series the parabolas' errors add up."""
    return math.pi / 2 * min(3 * random.uniform(rng) ** 2, 1.0)


class PanelSampler:
    """All that one chain's moves keep between sweeps."""

    def __init__(self, chain: PanelChain, ledger: Array) -> None:
        self.chain, self.ledger, hyper = chain, ledger, chain.state.hyper
        self.exchanges, self.sums = exchanges.Exchanges.of(chain), spreads.SpreadSums.of(chain)
        self.series, self.traits = series.SeriesMoves.of(chain), traits.TraitMoves.of(chain)
        jointly = [*self.traits.guide.slots, *chain.pooling.slow_slots]
        self.tuner = TunedProposal(chain.priors, hyper, jointly, strides=True)
        self.trajectory = Trajectory.sized(len(chain.shared_residuals), MOST_LEAPFROGS, 0.3)
        self.saved = PanelState.sized(chain.rows, chain.pooling, hyper)

    def sweep(self, rng: Array, tune: bool) -> None:
        chain, ledger = self.chain, self.ledger
        series.factorise(chain)
        if ledger[EXCHANGE, ENABLED]:
            exchanges.update(rng, self.exchanges)
            spreads.move_alone(rng, chain, self.sums)
            traits.move_centres_alone(rng, self.traits.guide)
            ledger[EXCHANGE, [ACCEPTED, TRIED]] += 1
        series.take_shared(chain)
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
            shared.set_apart(chain)
            shared.update(rng, chain, self.trajectory, ledger[SHARED], tune)
            shared.put_back(chain)

    def _corrected(
        self, rng: Array, propose: Callable[[Array], None], move: int, tempered: bool
    ) -> None:
        """A move that is reversible under the parabolas is a proposal for the exact posterior."""
        chain = self.chain
        self.saved.take(chain.state)
        before = log_beyond_parabolas(chain, tempered)
        propose(rng)
        ratio = log_beyond_parabolas(chain, tempered) - before
        if not _is_accepted(rng, ratio, self.ledger[move]):
            chain.state.take(self.saved)

    def _move_regions(self, rng: Array) -> None:
        series.whiten(self.chain)
        regions.move(rng, self.exchanges, _some_angle(rng))
        series.colour_departures(self.chain)
        series.colour_noise(self.chain)

    def _scale_departures(self, rng: Array) -> None:
        series.whiten_noise(self.chain)
        spreads.move_with_departures(rng, self.chain, self.sums)
        series.colour_noise(self.chain)

    def _move_shared_noise(self, rng: Array) -> None:
        shared.set_apart(self.chain)
        shared.move_noise_hyper(rng, self.chain)
        shared.put_back(self.chain)

    def _move_smoothing(self, rng: Array) -> None:
        shared.set_apart(self.chain)
        shared.move_smoothing(rng, self.chain)
        shared.put_back(self.chain)

    def _move_traits(self, rng: Array, tune: bool) -> None:
        own, ledger, proposal = self.traits, self.ledger, self.tuner.proposal
        traits.fill_values(own)
        if ledger[TRAITS, ENABLED]:
            traits.update(rng, own, ledger[TRAITS])
        for move in (WALK, LEAP) * ATTEMPTS:
            if ledger[move, ENABLED] and len(proposal.moved):
                traits.move_centres_with_traits(
                    rng, own, proposal, move == LEAP, ledger[move], tune
                )
