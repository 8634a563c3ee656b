"""The sampler of the fields that say where events fall, or which type they have.

Its one move, `maps`, is a Hamiltonian step of all the fields, the rasters' effects and the
hyperparameters together. It has the hotspots integrated out, which are drawn anew after it. That
makes this a partially collapsed Gibbs sampler (van Dyk and Park, 2008).
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import gammaln

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import ABSENT, free_rows, log_prior
from pymc_intensity.custom_steps.kernel import Kernel, PoorApproximationError
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import ENABLED, SCALE
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory
from pymc_intensity.custom_steps.places import layers, likelihood
from pymc_intensity.custom_steps.places.expanding import Snapshot, expanded
from pymc_intensity.custom_steps.places.likelihood import PlaceRows
from pymc_intensity.custom_steps.places.problem import Fields, PlaceCounts, TypeCounts, slots_of
from pymc_intensity.custom_steps.places.sweep import Problem, Scales, load, log_target, sweep

# The settings below are judgements.
# The most leapfrogs of one Hamiltonian step.
MOST_STEPS = 40
# Its length in quarter turns. The hyperparameters drag the fields along, and so need more than one.
QUARTER_TURNS = 3
# Tuning begins with at most so many steps of Newton's method, which end at a gain below 1.
CLIMBS = 12
# The sweeps of tuning after which the expansion is refitted. Each refit costs several sweeps.
REFIT_AT_SWEEPS = (4, 10, 20, 35, 60, 100, 180, 300, 500)
# So many sweeps of tuning are made two to a draw, so that even a brief run settles.
SETTLING_SWEEPS = 100
# The hyperparameters' logarithms start with this spread, and it weighs as much as so many draws.
FIRST_SPREAD = 0.3
WEIGHT_OF_THE_LAST_SPREAD = 3
# Their correlations count half once they rest on so many draws.
DRAWS_FOR_CORRELATIONS = 30


class FieldsKernel(Kernel):
    """The state is each stack's effects and waves, if it has any, and then the hotspots' logs.

    `typical` has a usual value of each hyperparameter by name, in the order of `hyper`.
    """

    moves = paper_moves = ("maps",)
    tuning, usual_sweeps = 250, 1

    def __init__(
        self, data: PlaceCounts | TypeCounts, fields: Sequence[Fields], typical: Mapping[str, float]
    ) -> None:
        self.data, self.fields, self.names = data, fields, list(typical)
        self.typical = np.array(list(typical.values()), float)
        pixels = sum(len(stack.amplitudes) * stack.waves.pixels for stack in fields)
        per_gradient = 30 + 0.008 * pixels + data.counts.size * (0.01 + 0.001 * len(data.design))
        self.sweep_cost = 25 * per_gradient

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.rows, stacks, size = self.data.rows(self.names), [], 0
        for fields in self.fields:
            stacks.append(fields.stack(self.names, size))
            size += stacks[-1].weights.size
        self.stacks, slots = tuple(stacks), np.flatnonzero(free_rows(priors))
        owners = {slot: k for k, stack in enumerate(stacks) for slot in slots_of(stack.prior)}
        self.scales = Scales(
            slots,
            np.array([owners.get(slot, ABSENT) for slot in slots], np.int64),
            np.log(self.typical[slots]),
            FIRST_SPREAD * np.eye(len(slots)),
        )
        self.position, self.seen_logs = np.zeros(size + len(slots)), list[Array]()
        self.trajectory = Trajectory.sized(len(self.position), MOST_STEPS, 0.2, QUARTER_TURNS)
        self.ledger[0, SCALE] = 0.1

    def _problem(self, hyper: Array) -> Problem:
        return self.rows, self.stacks, self.scales, hyper, self.priors

    def _pairs(self, state: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield each array of the state, with a view of the stacks' weights in its shape."""
        arrays = iter(state)
        for fields, stack in zip(self.fields, self.stacks, strict=True):
            for weights in np.split(stack.weights, [stack.prior.n_effects], axis=1):
                if weights.size:
                    values = next(arrays)
                    yield (
                        values,
                        (weights.T if fields.time else weights[0] if values.ndim == 1 else weights),
                    )

    def _read(self, state: list[Array]) -> Array:
        """Put the state into the stacks, and return its logs of the hotspots."""
        for values, weights in self._pairs(state):
            weights[...] = values
        return state[-1] if isinstance(self.rows, PlaceRows) else np.zeros(0)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if not self.ledger[0, ENABLED]:
            return
        log_hotspots = self._read(state)
        if tune and not self.seen_logs:
            self._climb(log_hotspots, hyper)
        if tune and len(self.seen_logs) < SETTLING_SWEEPS:
            sweeps = max(sweeps, 2)
        for _ in range(sweeps):
            sweep(
                rng,
                self._problem(hyper),
                log_hotspots,
                self.position,
                self.trajectory,
                self.ledger[0],
                tune,
            )
            if tune:
                self._learn(hyper)
        for values, weights in self._pairs(state):
            values[...] = weights

    def _expand(self, hyper: Array, mean: Snapshot) -> None:
        self.stacks = expanded(self.rows, self.stacks, [f.waves for f in self.fields], mean)

    def _climb(self, log_hotspots: Array, hyper: Array) -> None:
        """Take the weights near their mode, by steps toward each expansion's peak."""
        rows, position, gradient = self.rows, self.position, self.trajectory.gradient
        is_residual = np.arange(len(position)) < len(position) - len(self.scales.slots)
        if isinstance(rows, PlaceRows):
            rows.hotspots[:] = np.exp(log_hotspots)

        def settled() -> None:
            """Bring the fields, the residuals and the classes' rates up to date."""
            load(self._problem(hyper), position)
            if isinstance(rows, PlaceRows):
                likelihood.fill_masses(rows, self.stacks)
                likelihood.fill_totals(rows, rows.rates)
                rows.rates[:] = rows.class_counts / rows.rates

        for _ in range(CLIMBS):
            settled()
            self._expand(hyper, Snapshot.of(rows, self.stacks, hyper))
            settled()
            before = log_target(self._problem(hyper), position, gradient)
            for share in [*0.5 ** np.arange(12), 0.0]:
                nearer = (1 - share * is_residual) * position
                if (gain := log_target(self._problem(hyper), nearer, gradient) - before) > 0:
                    break
            if not gain > 1:
                break
        self.mean = Snapshot.of(rows, self.stacks, hyper)
        if isinstance(rows, PlaceRows):
            log_hotspots[:] = np.log(rows.hotspots)

    def _learn(self, hyper: Array) -> None:
        """Follow one sweep of tuning with the running means, and now and then with a refit."""
        self.seen_logs.append(np.log(hyper[self.scales.slots]))
        done = len(self.seen_logs)
        self.mean.approach(Snapshot.of(self.rows, self.stacks, hyper), min(1.0, 3 / (done + 2)))
        if done in REFIT_AT_SWEEPS:
            self._expand(hyper, self.mean)
            self._rescale_hyper(np.array(self.seen_logs[done // 3 :]))

    def _rescale_hyper(self, logs: Array) -> None:
        """Fit the scales of the hyperparameters to these draws of their logarithms."""
        size, root = len(logs), self.scales.root
        deviations, kept = logs - logs.mean(axis=0), WEIGHT_OF_THE_LAST_SPREAD
        covariance = (deviations.T @ deviations + kept * np.diag(np.sum(root**2, axis=1))) / (
            size + kept
        )
        trust = size / (size + DRAWS_FOR_CORRELATIONS)
        root[:] = np.linalg.cholesky(
            trust * covariance + (1 - trust) * np.diag(covariance.diagonal())
        )
        self.scales.centre[:] = logs.mean(axis=0)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        log_hotspots, rows = self._read(state), self.rows
        value = sum(map(log_prior, self.priors, hyper))
        for stack in self.stacks:
            value += layers.set_prior(stack.prior, hyper)
            value += layers.log_prior_kernel(stack.prior, stack.weights, stack.factor.scratch)
            layers.fill_fields(stack.grid, stack.weights)
        if not isinstance(rows, PlaceRows):
            return float(value + likelihood.log_likelihood_of_types(rows, self.stacks[0]))
        rows.hotspots[:], shape, totals = (
            np.exp(log_hotspots),
            1 / hyper[rows.variance],
            rows.rates.copy(),
        )
        value += likelihood.fill_masses(rows, self.stacks)
        likelihood.fill_totals(rows, totals)
        value += np.sum((shape + rows.counts) * log_hotspots - shape * rows.hotspots)
        value += len(log_hotspots) * (shape * math.log(shape) - gammaln(shape))
        return float(value - rows.class_counts @ np.log(totals))

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(hyper, self.stacks[0].weights[0, :4])


class PlacesKernel(Alternating):
    """The kernel of the events' total rate, and beside it that of their places or their types.

    The two share no variable, and the likelihood is a product of theirs. So they are independent.
    """

    moves = added_moves = FieldsKernel.moves
    # The chance of a place is too skewed for a Gaussian, so a quick fit is a brief run.
    has_laplace, most_brief_draws = True, 200

    def __init__(self, rate: Rate, fields: FieldsKernel) -> None:
        super().__init__(rate, fields.sweep_cost)
        self.fields, self.usual_sweeps = fields, 1

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.fields.start(priors[self.rate.hypers :], moves)
        self.ledger[self.first :] = self.fields.ledger

    def set_data(self, counts: Array, exposure: Array) -> None:
        raise NotImplementedError("Counts in cells do not give the events' places or types.")

    def _of_fields(self, state: list[Array], hyper: Array) -> tuple[list[Array], Array]:
        return state[self.rate.states :], hyper[self.rate.hypers :]

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        for _ in range(sweeps * self.rate_moves):
            self.run_rate(rng, state, hyper, tune)
        self.fields.ledger = self.ledger[self.first :]
        self.fields.run(rng, *self._of_fields(state, hyper), sweeps, tune)

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        raise PoorApproximationError("a map's pixels hold few events each")

    def log_density(self, state: list[Array], hyper: Array) -> float:
        of_rate = self.inner.log_density(*self.of_rate(state, hyper))
        return of_rate + self.fields.log_density(*self._of_fields(state, hyper))
