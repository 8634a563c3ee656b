"""A kernel that takes turns with the kernel of a rate, and hands it new data each time."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions import negative_binomial
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.events.storage.exposure import overlaps
from pymc_intensity.events.storage.record import Record


@dataclass(frozen=True, eq=False)
class Rate:
    """A kernel, and the record on which it was built.

    `expected` gives each cell's ∫ λ e under that record, from the kernel's state and `hyper`.
    """

    kernel: Kernel
    record: Record
    expected: Callable[[list[Array], Array], Array]
    states: int
    hypers: int

    @cached_property
    def tally_cells(self) -> Array:
        return self.record.cell_of(self.record.tallies[0])

    @cached_property
    def overlaps(self) -> sparse.csr_array:
        """The length that each cell shares with each piece of the exposure."""
        cells = self.record.cells
        return overlaps(cells.edges[0], self.record.exposure.edges)[np.flatnonzero(cells.observed)]


class Alternating(Kernel):
    """A kernel whose state, hyperparameters and moves are the `rate`'s, followed by those that it
    adds.

    It keeps the data itself, since the rate's kernel is given others in each turn: the `tallies`'
    counts, the `exposure` on each piece, and each cell's `counts`.
    """

    added_moves: tuple[str, ...]

    def __init__(self, rate: Rate, cost: float) -> None:
        """Wrap the rate's kernel. `cost` is the microseconds of a turn, beyond the rate's
        sweeps.
        """
        self.rate, self.inner = rate, rate.kernel
        inner, self.first = self.inner, len(self.inner.moves)
        self.inner_moves = tuple(f"rate_{m}" if m in self.added_moves else m for m in inner.moves)
        self.moves = (*self.inner_moves, *self.added_moves)
        kept = zip(inner.moves, self.inner_moves, strict=True)
        self.paper_moves = (
            *(new for old, new in kept if old in inner.paper_moves),
            *self.added_moves,
        )
        self.irreplaceable, self.tuning = inner.irreplaceable, max(inner.tuning, 300)
        # A turn has its overhead, so cheap kernels make several sweeps in it.
        self.inner_sweeps = 1 if inner.independent else int(np.clip(cost / inner.sweep_cost, 1, 4))
        self.sweep_cost = cost + self.inner_sweeps * inner.sweep_cost

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(
            {k: copy(v) if isinstance(v, Kernel) else v for k, v in vars(self).items()}
        )
        return twin

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.inner = copy(self.rate.kernel)  # without the data that an earlier chain left in it
        named = zip(self.inner.moves, self.inner_moves, strict=True)
        self.inner.start(priors[: self.rate.hypers], [old for old, new in named if new in moves])
        self.ledger[: self.first] = self.inner.ledger
        self.rate_moves = any(name in moves for name in self.inner_moves)
        record = self.rate.record
        self.tallies, self.exposure = record.tallies[1], record.exposure.values
        self.counts, self.gains = record.cells.counts.astype(float), np.ones(len(record.cells))

    def set_data(self, counts: Array, exposure: Array) -> None:
        """Replace the data. Within one cell, the exposure must change by one factor."""
        cells = self.rate.record.cells
        self.tallies, self.exposure = np.array(counts, np.int64), np.array(exposure, float)
        self.counts = np.bincount(self.rate.tally_cells, self.tallies, len(cells)).astype(float)
        self.gains = self.rate.overlaps @ self.exposure / cells.exposure

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float | None:
        return self.inner.tilt(*self.of_rate(state, hyper), logs)

    def expected(self, state: list[Array], hyper: Array) -> Array:
        """Return each cell's ∫ λ e, for the rate alone."""
        return self.gains * self.rate.expected(*self.of_rate(state, hyper))

    def tables(self, rng: Array, means: Array, overdispersion: float) -> Array:
        """Draw each tally's table count, for overdispersed counts with these `means` by cell."""
        tally_means = means[self.rate.tally_cells]
        return negative_binomial.draw_tables(
            rng, self.tallies.astype(float), tally_means, overdispersion
        )

    def of_rate(self, state: list[Array], hyper: Array) -> tuple[list[Array], Array]:
        """Return the rate's part of the state and of the hyperparameters."""
        return state[: self.rate.states], hyper[: self.rate.hypers]

    def run_rate(self, rng: Array, state: list[Array], hyper: Array, tune: bool) -> None:
        self.inner.ledger = self.ledger[: self.first]
        self.inner.run(rng, *self.of_rate(state, hyper), self.inner_sweeps, tune)

    def rate_density(self, state: list[Array], hyper: Array) -> tuple[float, Array]:
        """Return the log-density of the rate's prior and of the events' places within their cells.

        The cells' means are returned with it.
        """
        self.inner.set_data(self.tallies, self.exposure)
        means = np.maximum(self.expected(state, hyper), 1e-300)
        whole = self.inner.log_density(*self.of_rate(state, hyper))
        return whole - self.counts @ np.log(means) + means.sum(), means

    def fault_in(self, state: list[Array]) -> str | None:
        return self.inner.fault_in(state[: self.rate.states])

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(self.inner.probes(*self.of_rate(state, hyper)), hyper[self.rate.hypers :])
