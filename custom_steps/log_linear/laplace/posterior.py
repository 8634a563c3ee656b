"""This module integrates over the hyperparameters, in the manner of INLA (Rue, Martino and Chopin,
2009).

The hyperparameters are of two kinds. The *costly* ones θ change the effects' likelihood: they are
those of the noise, φ, and those of any other cause of events. The *smoothing* ones λ, the blocks'
amplitudes and smoothnesses, change only the prior of the effects β. The approximation is

    p(θ, λ, β, u | y) ∝ p(θ) p(λ) p(β | λ) L(β; θ) p(u | β, θ, y),

where L is a Gaussian likelihood with the noise u integrated out. Each value of θ needs a new
expansion by Newton's method, which is called a *node*. So θ gets a small adaptive importance sample
(Cornuet et al., 2012) in the place of INLA's grid, and `drawing` samples λ together with the choice
among the nodes.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import free_rows
from pymc_intensity.custom_steps.kernel import PoorApproximationError
from pymc_intensity.custom_steps.log_linear.laplace import drawing
from pymc_intensity.custom_steps.log_linear.laplace.drawing import NodeTable
from pymc_intensity.custom_steps.log_linear.laplace.expansion import Workspace
from pymc_intensity.custom_steps.log_linear.laplace.regression import Node, Regression
from pymc_intensity.custom_steps.numerics.importance import ImportanceSample, stratified
from pymc_intensity.custom_steps.numerics.mode import Mode, find_mode
from pymc_intensity.custom_steps.numerics.random import new_state

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# The most rounds of importance sampling. A judgement.
MOST_ROUNDS = 10
# With a smaller effective sample size after those rounds, the approximation is refused. A
# judgement.
FEWEST_EFFECTIVE_NODES = 20
# If an expansion costs less than this, more nodes are made. A judgement.
CHEAP_EXPANSION_MICROSECONDS = 120.0
# Only expansions that cost more than this are divided among threads. A judgement.
THREADED_EXPANSION_MICROSECONDS = 100.0
# The error allowed in a node's log-evidence, as a share of its distance from the mode's. A
# judgement.
SLACK = 0.03
# The steps of a pilot run, which finds typical values of the smoothing hyperparameters. A
# judgement.
PILOT_STEPS = 6
# The log-evidence is averaged over a pilot's draws that are so many steps apart. A judgement.
PILOT_SPACING = 3
# The steps of the longer pilot run that is made once the mode is found. A judgement.
LAST_PILOT_STEPS = 24
# For more draws than this, the number of nodes grows in proportion. A judgement.
USUAL_DRAWS = 1000
# The largest factor by which it grows. A judgement.
MOST_NODE_MULTIPLE = 5.0
# The chains among which the draws are divided, so that two threads can run them.
DRAWING_CHAINS = 2
# The draws of the effects for which the hyperparameters stay as they are. A judgement.
DRAWS_PER_STEP = 4
# While a step toward the mode gains more log-density than this, the effects' share in the rows'
# variances is not worth finding. A judgement.
VARIANCES_BELOW_GAIN = 10.0


class NestedLaplace:
    """The nested Laplace approximation of one regression under these `priors`.

    Call `find_mode`, `integrate` and `draw`, in that order. `hyper` has the values of the
    hyperparameters that `priors` hold fixed, and a start for the rest. The number of threads has no
    effect on the draws.
    """

    def __init__(
        self,
        regression: Regression,
        priors: Array,
        hyper: Array,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        self.regression, self.priors, self.hyper, self.rng = regression, priors, hyper.copy(), rng
        threads = threads if regression.cost > THREADED_EXPANSION_MICROSECONDS else 1
        self.workspaces = [regression.workspace() for _ in range(threads)]
        self.pool = ThreadPoolExecutor(threads)  # whose threads end with this object
        blocks = [*regression.prior.amplitudes, *regression.prior.smoothnesses]
        of_blocks = np.isin(np.arange(len(hyper)), blocks)
        self.costly = np.flatnonzero(free_rows(priors) & ~of_blocks)
        self.smoothing = np.flatnonzero(free_rows(priors) & of_blocks)
        self.mode: Mode | None = None
        self.sample: ImportanceSample | None = None

    def find_mode(self, known: Mode | None = None) -> None:
        """Find the mode of the costly hyperparameters, unless it is `known`, and expand there.

        Afterwards the regression has the rows' marginals at that mode.
        """
        point = np.log(self.hyper[self.costly])
        for _ in range(1 if len(point) else 3):
            self._recentre(point, np.inf if len(point) and not known else 0.0)
        if len(point):
            priors = self.priors[self.costly]
            self.mode = known or find_mode(priors, point, self._evidence_at, self._recentre)
            point = self.mode.point
            self.sample = ImportanceSample(priors, point, self.mode.covariance, self.rng)
        self._centre_smoothing(LAST_PILOT_STEPS)
        self._adopt(point, with_variances=True)

    def log_evidence(self) -> float:
        """Return the log marginal likelihood by Laplace's method. Call `find_mode` first.

        The costly and the smoothing hyperparameters are taken as independent.
        """
        (node,), guide = self.nodes, self.workspaces[0].guide
        costly = self.mode.log_occam if self.mode else 0.0

        def log_likelihoods(points: Array) -> Array:
            hypers, values = np.tile(self.hyper, (len(points), 1)), np.empty((len(points), 1))
            hypers[:, self.smoothing] = np.exp(points)
            drawing.fill_evidence(guide, self.table, hypers, values)
            return values[:, 0]

        start = np.log(self.hyper[self.smoothing])
        smoothing = log_likelihoods(start[None])[0]
        if len(start):
            mode = find_mode(self.priors[self.smoothing], start, log_likelihoods)
            by_laplace = log_likelihoods(mode.point[None])[0] + mode.log_occam
            smoothing = min(by_laplace, smoothing + len(start))  # more would rest on no expansion
        fixed = -np.log(self.regression.prior.spreads).sum()
        return float(node.constant + fixed + costly + smoothing)

    def integrate(self, draws: int = USUAL_DRAWS) -> None:
        """Make the importance sample of nodes. The more `draws` are to follow, the more nodes it
        has.
        """
        if (sample := self.sample) is None:
            return
        nodes_per_round, wanted_size = (
            (40, 75) if self.regression.cost < CHEAP_EXPANSION_MICROSECONDS else (24, 36)
        )
        multiple = min(max(draws / USUAL_DRAWS, 1.0), MOST_NODE_MULTIPLE)
        nodes_per_round, wanted_size = (
            round(nodes_per_round * multiple),
            round(wanted_size * multiple),
        )
        nodes: list[Node] = []
        for _ in range(MOST_ROUNDS):
            # A few draws of the smoothing hyperparameters, over which the evidence is averaged.
            pilots = self._walk(PILOT_STEPS, 1)[1][PILOT_SPACING - 1 :: PILOT_SPACING].copy()
            nodes += self._nodes_at(
                sample.propose(nodes_per_round + 8 * max(len(self.costly) - 3, 0))
            )
            self._store_nodes(nodes)
            constants = np.array([node.constant for node in nodes])
            evidence = np.empty((len(pilots), len(nodes)))
            drawing.fill_evidence(self.workspaces[0].guide, self.table, pilots, evidence)
            evidence = np.where(np.isfinite(evidence + constants), evidence + constants, -np.inf)
            if not np.isfinite(evidence).any(axis=1).all():
                raise PoorApproximationError("Newton's method failed")
            values = np.logaddexp.reduce(evidence - evidence.max(axis=1, keepdims=True), axis=0)
            sample.weigh(values)
            self.shares, self.offsets = sample.weights, values - np.nan_to_num(constants)
            if sample.effective_size >= wanted_size:
                return
        if sample.effective_size < FEWEST_EFFECTIVE_NODES:
            raise PoorApproximationError("the hyperparameters' posterior is too irregular")

    def draw_hyper(self, number: int) -> Array:
        """Return a `number` of draws of the hyperparameters alone."""
        return self._jittered_walk(number, 1)[1]

    def draw(self, number: int, draws_per_step: int = DRAWS_PER_STEP) -> tuple[Array, Array, Array]:
        """Return draws of the hyperparameters, the effects and the noise.

        The hyperparameters change once in `draws_per_step` draws.
        """
        visits, hypers, effects = self._jittered_walk(-(-number // draws_per_step), draws_per_step)
        visits, hypers = (
            np.repeat(by_step, draws_per_step, axis=0)[:number] for by_step in (visits, hypers)
        )
        effects = effects.reshape(-1, effects.shape[-1])[:number]
        noise = np.empty((number, self.regression.knots))

        def draw_noise(job: tuple[int, Array], workspace: Workspace) -> None:
            (k, bits), problem = job, workspace.problem
            problem.weights[:] = self.nodes[k].weights
            problem.linear_term[:] = self.nodes[k].linear_term
            drawing.draw_noise(bits, problem, hypers, effects, np.flatnonzero(visits == k), noise)

        if noise.size:
            self._in_threads(draw_noise, [(k, new_state(self.rng)) for k in np.unique(visits)])
        return hypers, effects, noise

    def log_rates(self, effects: Array, noise: Array) -> Array:
        """Return the log-rates of these draws, by (draw, row)."""
        rows = self.workspaces[0].problem.rows
        logs = np.empty((len(effects), len(rows.counts)))
        effects, noise = np.ascontiguousarray(effects), np.ascontiguousarray(noise)
        drawing.fill_log_rates(rows, effects, noise, logs)
        return logs

    def _in_threads(
        self, work: Callable[[Job, Workspace], Outcome], jobs: Sequence[Job]
    ) -> list[Outcome]:
        """Divide the jobs among the threads, each with its workspace, and return the outcomes in
        order.
        """
        threads = min(len(self.workspaces), len(jobs))

        def part(k: int) -> list[Outcome]:
            return [work(job, self.workspaces[k]) for job in jobs[k::threads]]

        others = [self.pool.submit(part, k) for k in range(1, threads)]
        parts = [part(0), *(other.result() for other in others)]
        return [parts[j % threads][j // threads] for j in range(len(jobs))]

    def _nodes_at(self, points: Array, slack: float = SLACK) -> list[Node]:
        """Return a node at each point, which holds the logarithms of the costly hyperparameters."""
        hypers = np.tile(self.hyper, (len(points), 1))
        hypers[:, self.costly] = np.exp(points)
        return self._in_threads(
            lambda hyper, workspace: self.regression.node_at(hyper, workspace, slack), list(hypers)
        )

    def _evidence_at(self, points: Array) -> Array:
        return np.array([node.evidence for node in self._nodes_at(points)])

    def _recentre(self, point: Array, gain: float) -> None:
        """Recentre the expansions and the smoothing hyperparameters at a point that the search has
        reached.
        """
        self._adopt(point, with_variances=gain < VARIANCES_BELOW_GAIN)
        self._centre_smoothing(PILOT_STEPS)

    def _adopt(self, point: Array, with_variances: bool) -> None:
        """Make the node at this point the only one, and the start of later expansions."""
        (node,) = self._nodes_at(point[None], slack=0.0)
        if not np.isfinite(node.evidence):
            raise PoorApproximationError("Newton's method failed")
        self.regression.adopt(node, self.workspaces[0], with_variances)
        self._store_nodes([node])
        self.hyper, self.shares, self.offsets = node.hyper.copy(), np.ones(1), np.zeros(1)

    def _store_nodes(self, nodes: list[Node]) -> None:
        """Store these nodes, and their table for compiled code."""
        self.nodes = nodes
        curvatures, slopes = [node.curvature for node in nodes], [node.slope for node in nodes]
        self.table = NodeTable(self.regression.prior, np.array(curvatures), np.array(slopes))

    def _walk(self, steps: int, draws_per_step: int, chains: int = 1) -> tuple[Array, Array, Array]:
        """Return the nodes and the hyperparameters by step, and the effects by (step, draw)."""
        visits = self.rng.permutation(stratified(self.shares, steps, self.rng))
        hypers = np.empty((steps, len(self.hyper)))
        effects = np.empty((steps, draws_per_step, self.table.slopes.shape[1]))

        def walk(job: tuple[Array, slice], workspace: Workspace) -> None:
            (bits, part), start = job, self.hyper.copy()
            outputs = visits[part], hypers[part], effects[part]
            drawing.walk(
                bits, workspace.guide, self.table, self.priors, start, self.offsets, *outputs
            )

        size = -(-steps // chains)
        parts = [slice(first, first + size) for first in range(0, steps, size)]
        self._in_threads(walk, [(new_state(self.rng), part) for part in parts])
        return visits, hypers, effects

    def _jittered_walk(self, steps: int, draws_per_step: int) -> tuple[Array, Array, Array]:
        """Run `_walk`, and jitter the costly hyperparameters so that they do not lie only on the
        nodes.
        """
        visits, hypers, effects = self._walk(steps, draws_per_step, DRAWING_CHAINS)
        if self.sample:
            hypers[:, self.costly] = np.exp(self.sample.blurred(visits))
        return visits, hypers, effects

    def _centre_smoothing(self, steps: int) -> None:
        """Set the smoothing hyperparameters, for later expansions, to the geometric mean of a pilot
        run.
        """
        logs = np.log(self._walk(steps, 1)[1][1:, self.smoothing])
        self.hyper[self.smoothing] = np.exp(logs.mean(axis=0))
