"""The sampler of the fields that say where events fall, or which type they have.

Its one move, `places` or `types`, is a Hamiltonian step of all the fields, the rasters' effects and
the hyperparameters together. It has the hotspots integrated out, which are drawn anew after it.
That makes this a partially collapsed Gibbs sampler (van Dyk and Park, 2008).
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import ABSENT, free_rows, log_prior
from pymc_intensity.custom_steps.kernel import Kernel, PoorApproximationError
from pymc_intensity.custom_steps.log_linear.places import hotspots, layers, likelihood
from pymc_intensity.custom_steps.log_linear.places.expanding import Snapshot, expanded
from pymc_intensity.custom_steps.log_linear.places.likelihood import PlaceRows
from pymc_intensity.custom_steps.log_linear.places.problem import (
    Fields,
    PlaceCounts,
    TypeCounts,
    slots_of,
)
from pymc_intensity.custom_steps.log_linear.places.sweep import (
    Problem,
    Scales,
    load,
    log_target,
    sweep,
)
from pymc_intensity.custom_steps.moves.alternation import Alternating, Rate
from pymc_intensity.custom_steps.moves.metropolis import ADAPTED, ENABLED, SCALE
from pymc_intensity.custom_steps.moves.split_hamiltonian import Trajectory

# The settings below are judgements.
# The most leapfrogs of a Hamiltonian step, for each quarter turn that it makes.
MOST_STEPS = 12
# Beyond so many events, leapfrogs must shorten as the root of their number, so more are allowed.
MANY_EVENTS = 25_000
# So many sweeps are made as one step, which is as many times as long. The hyperparameters drag the
# fields along, and so gain more from a long step than from several short ones.
SWEEPS_IN_A_LONG_STEP = 3
# Tuning begins with at most so many steps of Newton's method, which end at a gain below 1.
CLIMBS = 20
# After each, a hyperparameter's logarithm takes the best of these steps, if it gains so much.
LOG_STEPS = (-1.5, -0.4, 0.4, 1.5)
LEAST_GAIN = 20.0
# The steps of tuning after which the expansion is refitted. Each refit costs several.
REFIT_AT_STEPS = (4, 10, 18, 30, 100, 180, 300)
# So many of the first steps of tuning are long, so that even a brief run settles.
SETTLING_STEPS = 30
# Tuning may give a draw so many short sweeps, whatever they cost.
SWEEPS_ALLOWED = 9
# The hyperparameters' logarithms start with this spread, and it weighs as much as so many draws.
FIRST_SPREAD = 0.3
WEIGHT_OF_THE_LAST_SPREAD = 3
# The curvature along each is taken from so many of those spreads on either side.
PROBE_WIDTH = 0.1
# The tuned length of a step is the geometric mean of so many last ones, since each is noisy.
SCALES_AVERAGED = 12
# A chain that moves slowly shows too little of their spread, so it is taken as so much wider.
WIDENING = 1.5
# The whitening allows for a lasting field whose amplitude is lower by so many of those spreads.
SPREADS_ALLOWED_FOR = 3
# Their correlations count half once they rest on so many draws.
DRAWS_FOR_CORRELATIONS = 30


class FieldsKernel(Kernel):
    """The state is each stack's effects and waves, if it has any, and then the hotspots' logs.

    With two eras, which hotspots were renewed comes last.

    `typical` has a usual value of each hyperparameter by name, in the order of `hyper`.
    """

    moves = paper_moves = ("places",)
    tuning, usual_sweeps = 250, 1

    def __init__(
        self, data: PlaceCounts | TypeCounts, fields: Sequence[Fields], typical: Mapping[str, float]
    ) -> None:
        self.data, self.fields, self.names = data, fields, list(typical)
        self.typical = np.array(list(typical.values()), float)
        self.moves = self.paper_moves = ("types",) if isinstance(data, TypeCounts) else ("places",)
        pixels = sum(len(stack.amplitudes) * stack.waves.pixels for stack in fields)
        per_gradient = 30 + 0.008 * pixels + data.counts.size * (0.01 + 0.001 * len(data.design))
        self.most_steps = int(MOST_STEPS * max(data.counts.sum() / MANY_EVENTS, 1) ** 0.5)
        # A map without departures in time is cheap enough for a long step in every sweep, and one
        # of very many events needs it.
        self.has_long_steps = not any(len(stack.waves) for stack in fields[1:])
        self.has_long_steps |= self.most_steps > MOST_STEPS
        self.quarters = SWEEPS_IN_A_LONG_STEP if self.has_long_steps else 1
        self.sweep_cost = 1.25 * self.quarters * self.most_steps * per_gradient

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
            np.array([owners.get(slot, ABSENT) for slot in slots.tolist()], np.int64),
            np.log(self.typical[slots]),
            FIRST_SPREAD * np.eye(len(slots)),
        )
        self.position, self.seen_logs = np.zeros(size + len(slots)), list[Array]()
        self.seen_scales = list[float]()
        self.short, self.long = (
            Trajectory.sized(len(self.position), self.most_steps * quarters, 0.2, quarters)
            for quarters in (1, SWEEPS_IN_A_LONG_STEP)
        )
        self.ledger[0, SCALE] = 0.1

    def _problem(self, hyper: Array) -> Problem:
        return self.rows, self.stacks, self.scales, hyper, self.priors

    def _pairs(self, state: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield each array of the state, with a view in its shape of where the chain holds it."""
        views = [
            weights.T if fields.time else weights
            for fields, stack in zip(self.fields, self.stacks, strict=True)
            for weights in np.split(stack.weights, [stack.prior.n_effects], axis=1)
            if weights.size
        ]
        if isinstance(self.rows, PlaceRows):
            spots = self.rows.hotspots
            views += [spots.logs, spots.renewed] if len(spots.logs) > 1 else [spots.logs]
        for values, view in zip(state, views, strict=True):
            yield values, view[0] if values.ndim < view.ndim else view

    def _read(self, state: list[Array]) -> None:
        for values, view in self._pairs(state):
            view[...] = values

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if not self.ledger[0, ENABLED]:
            return
        self._read(state)
        if tune and not self.seen_logs:
            self._climb(hyper)
            self._narrow_hyper(hyper)
        if not tune and self.seen_scales:
            self.ledger[0, SCALE] = np.exp(np.log(self.seen_scales[-SCALES_AVERAGED:]).mean())
            self.seen_scales.clear()
        sweeps *= self.quarters
        if tune and len(self.seen_logs) < SETTLING_STEPS:
            sweeps = max(sweeps, SWEEPS_IN_A_LONG_STEP)
        long_steps, short_steps = divmod(sweeps, SWEEPS_IN_A_LONG_STEP)
        for trajectory in [self.long] * long_steps + [self.short] * short_steps:
            sweep(rng, self._problem(hyper), self.position, trajectory, self.ledger[0], tune)
            if tune:
                self._learn(hyper)
        for values, view in self._pairs(state):
            values[...] = view

    def _expand(self, hyper: Array, mean: Snapshot) -> None:
        of_amplitude = self.scales.root[self.scales.slots == self.stacks[0].prior.amplitudes[0]]
        caution = math.exp(2 * SPREADS_ALLOWED_FOR * min(float(np.linalg.norm(of_amplitude)), 1.0))
        waves = [fields.waves for fields in self.fields]
        self.stacks = expanded(self.rows, self.stacks, waves, mean, caution)

    def _climb(self, hyper: Array) -> None:
        """Take the weights near their mode, by steps toward each expansion's peak.

        With many events the sampler's own steps are short, so it must not start far away.
        """
        rows, position, gradient = self.rows, self.position, self.short.gradient
        is_residual = np.arange(len(position)) < len(position) - len(self.scales.slots)
        if isinstance(rows, PlaceRows):
            hotspots.fill_values(rows.hotspots)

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
            if not gain + self._climb_hyper(hyper, nearer) > 1:
                break
        settled()
        self.mean = Snapshot.of(rows, self.stacks, hyper)
        if isinstance(rows, PlaceRows):
            rows.hotspots.logs[:] = np.log(rows.hotspots.values)

    def _climb_hyper(self, hyper: Array, position: Array) -> float:
        """Move each hyperparameter that is far from the data in turn, and return the gain."""
        problem, gradient, scales = self._problem(hyper), self.short.gradient, self.scales
        first = best = log_target(problem, position, gradient)
        for k, start in enumerate(scales.centre.copy()):
            values = []
            for step in LOG_STEPS:
                scales.centre[k] = start + step
                values.append(log_target(problem, position, gradient))
            is_better = max(values) > best + LEAST_GAIN
            scales.centre[k] = start + is_better * LOG_STEPS[np.argmax(values)]
            best = max(values) if is_better else best
        return log_target(problem, position, gradient) - first

    def _narrow_hyper(self, hyper: Array) -> None:
        """Narrow the first scale of each hyperparameter along which the target curves more."""
        problem, position, gradient = self._problem(hyper), self.position, self.short.gradient
        load(problem, position)
        middle, steps = log_target(problem, position, gradient), np.zeros(len(position))
        curvatures = np.ones(len(self.scales.slots))
        for k in range(-len(curvatures), 0):
            steps[:], steps[k] = 0.0, PROBE_WIDTH
            sides = sum(log_target(problem, position + s, gradient) for s in (steps, -steps))
            curvatures[k] = (2 * middle - sides) / PROBE_WIDTH**2
        log_target(problem, position, gradient)
        self.scales.root[:] /= np.sqrt(np.nan_to_num(curvatures, posinf=1.0).clip(1))

    def _learn(self, hyper: Array) -> None:
        """Follow one step of tuning with the running means, and now and then with a refit."""
        self.seen_logs.append(np.log(hyper[self.scales.slots]))
        self.seen_scales.append(self.ledger[0, SCALE])
        done = len(self.seen_logs)
        self.mean.approach(Snapshot.of(self.rows, self.stacks, hyper), min(1.0, 3 / (done + 2)))
        if done in REFIT_AT_STEPS:
            self._rescale_hyper(np.array(self.seen_logs[done // 3 :]))
            self._expand(hyper, self.mean)
            self.ledger[0, ADAPTED] = 0  # so that the step's length adapts quickly again

    def _rescale_hyper(self, logs: Array) -> None:
        """Fit the scales of the hyperparameters to these draws of their logarithms."""
        size, root = len(logs), self.scales.root
        deviations, kept = WIDENING * (logs - logs.mean(axis=0)), WEIGHT_OF_THE_LAST_SPREAD
        covariance = (deviations.T @ deviations + kept * np.diag(np.sum(root**2, axis=1))) / (
            size + kept
        )
        trust = size / (size + DRAWS_FOR_CORRELATIONS)
        root[:] = np.linalg.cholesky(
            trust * covariance + (1 - trust) * np.diag(covariance.diagonal())
        )
        self.scales.centre[:] = logs.mean(axis=0)

    def log_density(self, state: list[Array], hyper: Array) -> float:
        self._read(state)
        rows, value = self.rows, sum(map(log_prior, self.priors, hyper))
        for stack in self.stacks:
            value += layers.set_prior(stack.prior, hyper)
            value += layers.log_prior_kernel(stack.prior, stack.weights, stack.factor.scratch)
            layers.fill_fields(stack.grid, stack.weights)
        if not isinstance(rows, PlaceRows):
            return float(value + likelihood.log_likelihood_of_types(rows, self.stacks[0]))
        spots, totals = rows.hotspots, np.empty(len(rows.rates))
        hotspots.fill_values(spots)
        value += likelihood.fill_masses(rows, self.stacks)
        likelihood.fill_totals(rows, totals)
        value += xlogy(spots.counts[: len(spots.values)], spots.values).sum()
        shape = 1 / hyper[spots.variance]
        value += np.sum(
            shape * (spots.logs + math.log(shape) - np.exp(spots.logs)) - gammaln(shape)
        )
        if len(spots.logs) > 1:
            log_kept = -spots.gap[0] / hyper[spots.time]
            value += np.where(spots.renewed, math.log(-math.expm1(log_kept)), log_kept).sum()
        return float(value - rows.class_counts @ np.log(totals))

    def probes(self, state: list[Array], hyper: Array) -> Array:
        return np.append(hyper, self.stacks[0].weights[0, :4])


class PlacesKernel(Alternating):
    """The kernel of the events' total rate, and beside it that of their places or their types.

    The two share no variable, and the likelihood is a product of theirs. So they are independent.
    """

    moves = added_moves = FieldsKernel.moves
    # The chance of a place is too skewed for a Gaussian, so a quick fit is a brief run.
    has_laplace = True

    def __init__(self, rate: Rate, fields: FieldsKernel) -> None:
        self.added_moves = fields.moves
        super().__init__(rate, fields.sweep_cost)
        self.fields, self.usual_sweeps, self.inner_sweeps = fields, 1, min(self.inner_sweeps, 2)
        allowed = SWEEPS_ALLOWED / fields.quarters
        self.work_limits = 40.0, max(Kernel.work_limits[1], allowed * self.sweep_cost)
        self.most_brief_draws = 250 if fields.has_long_steps else 150  # which bounds the wait

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.fields.start(priors[self.rate.hypers :], moves)
        self.ledger[self.first :] = self.fields.ledger

    def set_data(self, counts: Array, exposure: Array) -> None:
        raise NotImplementedError("Counts in cells do not give the events' places or types.")

    def _of_fields(self, state: list[Array], hyper: Array) -> tuple[list[Array], Array]:
        return state[self.rate.states :], hyper[self.rate.hypers :]

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        if self.rate_moves:
            self.inner.ledger = self.ledger[: self.first]
            self.inner.run(rng, *self.of_rate(state, hyper), sweeps * self.inner_sweeps, tune)
        self.fields.ledger = self.ledger[self.first :]
        self.fields.run(rng, *self._of_fields(state, hyper), sweeps, tune)

    def laplace(
        self, priors: Array, hyper: Array, number: int, rng: np.random.Generator, threads: int
    ) -> tuple[list[Array], Array]:
        raise PoorApproximationError("a map's pixels hold few events each")

    def log_density(self, state: list[Array], hyper: Array) -> float:
        of_rate = self.inner.log_density(*self.of_rate(state, hyper))
        return of_rate + self.fields.log_density(*self._of_fields(state, hyper))
