"""The hyperparameters integrated over, in the manner of INLA (Rue, Martino and Chopin, 2009).

The *costly* ones change the effects' likelihood: those of the noise, φ, and a rival's. They get an
importance sample, with an expansion at each of its points. The *smoothing* ones belong to the
blocks of effects, and are sampled together with the choice among those nodes.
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

MOST_ROUNDS, FEWEST_NODES = 10, 20  # the latter effective
CHEAP, WORTH_A_THREAD = 120.0, 100.0  # microseconds of an expansion
SLACK = 0.03  # the error allowed in a node's log-evidence, over its distance from the mode's
PILOT_STEPS, PILOT_SPACING, LONG_PILOT = 6, 3, 24
USUAL_DRAWS, MOST_FINER = 1000, 5.0
WALKS = 2  # among which the draws are shared, so that two threads can run them
HELD_FOR = 4  # draws, for which the hyperparameters stay as they are
FAR = 10.0  # a gain, beyond which the effects' share in the rows' variances is not worth finding


class NestedLaplace:
    """Call `find_mode`, `integrate` and `draw`. The threads have no effect on the draws.

    `hyper` has the values of the hyperparameters that `priors` hold, and a start for the rest.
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
        threads = threads if regression.cost > WORTH_A_THREAD else 1
        self.workspaces = [regression.workspace() for _ in range(threads)]
        self.pool = ThreadPoolExecutor(threads)  # whose threads end with this object
        blocks = [*regression.prior.amplitudes, *regression.prior.smoothnesses]
        of_blocks = np.isin(np.arange(len(hyper)), blocks)
        self.costly = np.flatnonzero(free_rows(priors) & ~of_blocks)
        self.smoothing = np.flatnonzero(free_rows(priors) & of_blocks)
        self.mode: Mode | None = None
        self.sample: ImportanceSample | None = None

    def find_mode(self, known: Mode | None = None) -> None:
        """Afterwards the regression has the rows' marginals there."""
        point = np.log(self.hyper[self.costly])
        for _ in range(1 if len(point) else 3):
            self._arrive(point, np.inf if len(point) and not known else 0.0)
        if len(point):
            priors = self.priors[self.costly]
            self.mode = known or find_mode(priors, point, self._evidence_at, self._arrive)
            point = self.mode.point
            self.sample = ImportanceSample(priors, point, self.mode.covariance, self.rng)
        self._centre_smoothing(LONG_PILOT)
        self._adopt(point, with_variances=True)

    def log_evidence(self) -> float:
        """After `find_mode`, by Laplace's method. The two kinds are taken as independent."""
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
            found = log_likelihoods(mode.point[None])[0] + mode.log_occam
            smoothing = min(found, smoothing + len(start))  # more would rest on no expansion
        fixed = -np.log(self.regression.prior.spreads).sum()
        return float(node.constant + fixed + costly + smoothing)

    def integrate(self, draws: int = USUAL_DRAWS) -> None:
        """The more `draws` are to follow, the more nodes there are."""
        if (sample := self.sample) is None:
            return
        each, wanted = (40, 75) if self.regression.cost < CHEAP else (24, 36)
        finer = min(max(draws / USUAL_DRAWS, 1.0), MOST_FINER)
        each, wanted = round(each * finer), round(wanted * finer)
        nodes: list[Node] = []
        for _ in range(MOST_ROUNDS):
            # A few draws of the smoothing hyperparameters, over which the evidence is averaged.
            pilots = self._walk(PILOT_STEPS, 1)[1][PILOT_SPACING - 1 :: PILOT_SPACING].copy()
            nodes += self._nodes_at(sample.propose(each + 8 * max(len(self.costly) - 3, 0)))
            self._keep(nodes)
            constants = np.array([node.constant for node in nodes])
            evidence = np.empty((len(pilots), len(nodes)))
            drawing.fill_evidence(self.workspaces[0].guide, self.table, pilots, evidence)
            evidence = np.where(np.isfinite(evidence + constants), evidence + constants, -np.inf)
            if not np.isfinite(evidence).any(axis=1).all():
                raise PoorApproximationError("Newton's method failed")
            values = np.logaddexp.reduce(evidence - evidence.max(axis=1, keepdims=True), axis=0)
            sample.weigh(values)
            self.shares, self.offsets = sample.weights, values - np.nan_to_num(constants)
            if sample.effective_size >= wanted:
                return
        if sample.effective_size < FEWEST_NODES:
            raise PoorApproximationError("the hyperparameters' posterior is too irregular")

    def draw_hyper(self, number: int) -> Array:
        return self._blurred_walk(number, 1)[1]

    def draw(self, number: int, held_for: int = HELD_FOR) -> tuple[Array, Array, Array]:
        """The hyperparameters, the effects and the noise, by draw."""
        visits, hypers, effects = self._blurred_walk(-(-number // held_for), held_for)
        visits, hypers = (np.repeat(own, held_for, axis=0)[:number] for own in (visits, hypers))
        effects = effects.reshape(-1, effects.shape[-1])[:number]
        noise = np.empty((number, self.regression.knots))

        def draw_noise(job: tuple[int, Array], own: Workspace) -> None:
            (k, bits), problem = job, own.problem
            problem.weights[:] = self.nodes[k].weights
            problem.linear_term[:] = self.nodes[k].linear_term
            drawing.draw_noise(bits, problem, hypers, effects, np.flatnonzero(visits == k), noise)

        if noise.size:
            self._share(draw_noise, [(k, new_state(self.rng)) for k in np.unique(visits)])
        return hypers, effects, noise

    def _share(
        self, work: Callable[[Job, Workspace], Outcome], jobs: Sequence[Job]
    ) -> list[Outcome]:
        threads = min(len(self.workspaces), len(jobs))

        def part(k: int) -> list[Outcome]:
            return [work(job, self.workspaces[k]) for job in jobs[k::threads]]

        others = [self.pool.submit(part, k) for k in range(1, threads)]
        parts = [part(0), *(other.result() for other in others)]
        return [parts[j % threads][j // threads] for j in range(len(jobs))]

    def _nodes_at(self, points: Array, slack: float = SLACK) -> list[Node]:
        hypers = np.tile(self.hyper, (len(points), 1))
        hypers[:, self.costly] = np.exp(points)
        return self._share(lambda at, own: self.regression.node_at(at, own, slack), list(hypers))

    def _evidence_at(self, points: Array) -> Array:
        return np.array([node.evidence for node in self._nodes_at(points)])

    def _arrive(self, point: Array, gain: float) -> None:
        self._adopt(point, with_variances=gain < FAR)
        self._centre_smoothing(PILOT_STEPS)

    def _adopt(self, point: Array, with_variances: bool) -> None:
        (node,) = self._nodes_at(point[None], slack=0.0)
        if not np.isfinite(node.evidence):
            raise PoorApproximationError("Newton's method failed")
        self.regression.adopt(node, self.workspaces[0], with_variances)
        self._keep([node])
        self.hyper, self.shares, self.offsets = node.hyper.copy(), np.ones(1), np.zeros(1)

    def _keep(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        curvatures, slopes = [node.curvature for node in nodes], [node.slope for node in nodes]
        self.table = NodeTable(self.regression.prior, np.array(curvatures), np.array(slopes))

    def _walk(self, steps: int, each: int, chains: int = 1) -> tuple[Array, Array, Array]:
        """The nodes and the hyperparameters by step, and the effects by (step, draw)."""
        visits = self.rng.permutation(stratified(self.shares, steps, self.rng))
        hypers = np.empty((steps, len(self.hyper)))
        effects = np.empty((steps, each, self.table.slopes.shape[1]))

        def walk(job: tuple[Array, slice], own: Workspace) -> None:
            (bits, part), start = job, self.hyper.copy()
            found = visits[part], hypers[part], effects[part]
            drawing.walk(bits, own.guide, self.table, self.priors, start, self.offsets, *found)

        size = -(-steps // chains)
        parts = [slice(first, first + size) for first in range(0, steps, size)]
        self._share(walk, [(new_state(self.rng), part) for part in parts])
        return visits, hypers, effects

    def _blurred_walk(self, steps: int, each: int) -> tuple[Array, Array, Array]:
        visits, hypers, effects = self._walk(steps, each, WALKS)
        if self.sample:
            hypers[:, self.costly] = np.exp(self.sample.blurred(visits))
        return visits, hypers, effects

    def _centre_smoothing(self, steps: int) -> None:
        """Later expansions are made at the mean of so many draws of the logarithms."""
        logs = np.log(self._walk(steps, 1)[1][1:, self.smoothing])
        self.hyper[self.smoothing] = np.exp(logs.mean(axis=0))
