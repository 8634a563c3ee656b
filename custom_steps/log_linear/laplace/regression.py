"""The additive model in time as a Bayesian regression, expanded at any hyperparameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import slot_of, value_in
from pymc_intensity.custom_steps.log_linear.blocks import Block, Tridiagonal
from pymc_intensity.custom_steps.log_linear.effects_prior import EffectsPrior
from pymc_intensity.custom_steps.log_linear.guide import Guide
from pymc_intensity.custom_steps.log_linear.laplace import drawing, expansion
from pymc_intensity.custom_steps.log_linear.laplace.expansion import Workspace
from pymc_intensity.custom_steps.log_linear.laplace.parabolas import Marginals
from pymc_intensity.custom_steps.log_linear.noise_density import NoiseProblem
from pymc_intensity.custom_steps.log_linear.rows import Observations, SiteRows

Rival: TypeAlias = Callable[[Array], tuple[Array, float]]
"""From all hyperparameters to another cause's rate at each event, and its expected events."""


@dataclass(frozen=True, eq=False)
class Node:
    """At these hyperparameters, the rows' parabolas and the effects' log-likelihood.

    That is `constant` + `slope` · β − βᵀ `curvature` β / 2. The log-`evidence` lacks the constant
    of the effects' prior. `convexity` is the most that the log-likelihood curved upward, over what
    the prior curves downward, before that was turned round.
    """

    hyper: Array
    weights: Array
    linear_term: Array
    constant: float
    slope: Array
    curvature: Array
    evidence: float
    convexity: float


class Regression:
    """Each expansion starts from the rows' marginals at the node that was last `adopt`ed.

    With a `rival`, the events are exact times, and each is one of the data's tallies.
    """

    def __init__(
        self,
        data: Observations,
        prior: EffectsPrior,
        blocks: Sequence[Block],
        names: Sequence[str],
        rival: Rival | None = None,
    ) -> None:
        self.data, self.prior, self.names, self.rival = data, prior, names, rival
        self.noise = next((block for block in blocks if isinstance(block, Tridiagonal)), None)
        self.knots = len(self.noise.gaps) if self.noise else 0
        self.overdispersion = slot_of("overdispersion", names)
        self.event_rows = data.tally_rows if rival else data.tally_rows[:0]
        rows, exposure = len(data.counts), np.maximum(data.exposure * np.exp(data.offsets), 1e-300)
        flat = exposure * max(data.counts.sum(), 0.5) / exposure.sum()
        self.means = np.log((data.counts + 1) * flat / (flat + 1) / exposure)
        self.variances, self.effects_variances = np.full(rows, 1e-6), np.zeros(rows)
        # Beside a rival, weights of both signs cancel, and an expansion underrates its own error.
        self.tolerance, self.best = (0.02 + 2e-5 * rows) / (20 if rival else 1), 0.0

    @property
    def cost(self) -> float:
        """Roughly the microseconds of an expansion."""
        rows, size = len(self.data.counts), len(self.prior.log_ranks)
        return 30 + rows * (0.1 + 0.001 * size) + 5e-5 * len(self.data.design.table) * size**2

    def workspace(self) -> Workspace:
        """One for each thread."""
        rows, size = SiteRows.of(self.data, self.prior, self.knots), len(self.prior.log_ranks)
        # φ is in the parabolas, so the problem must not temper them again.
        names = [name if name != "overdispersion" else "" for name in self.names]
        return Workspace(
            NoiseProblem.of(rows, self.noise, names),
            Guide.sized(size),
            self.event_rows.astype(np.uint32),
            np.zeros(len(self.event_rows)),
            self.effects_variances,
            Marginals.sized(len(rows.counts)),
        )

    def node_at(self, hyper: Array, own: Workspace, slack: float) -> Node:
        """`slack` is the error allowed, as a share of the distance from the adopted evidence."""
        guide, problem, others = own.guide, own.problem, 0.0
        own.marginals.means[:], own.marginals.variances[:] = self.means, self.variances
        if self.rival:
            rates, others = self.rival(hyper)
            own.rivals[:] = rates * np.exp(-self.data.offsets[self.event_rows]) / self.data.unit
        drawing.take_hyper(guide, self.prior, hyper)
        overdispersion = value_in(hyper, self.overdispersion, 0.0)
        accuracy = self.best + others, self.tolerance, slack
        constant, evidence = expansion.expand(own, hyper, overdispersion, *accuracy)
        convexity = 0.0
        if np.isfinite(evidence) and problem.weights.min() < 0:
            convexity, constant = _make_concave(guide, constant)
        return Node(
            hyper=hyper,
            weights=problem.weights.copy(),
            linear_term=problem.linear_term.copy(),
            constant=constant - others,
            slope=guide.linear.copy(),
            curvature=guide.curvature.copy(),
            evidence=evidence - others,
            convexity=convexity,
        )

    def adopt(self, node: Node, own: Workspace, with_variances: bool = True) -> None:
        """The `node` is the last that was made in this workspace."""
        self.means, self.variances = own.marginals.means.copy(), own.marginals.variances.copy()
        self.best = node.evidence
        if with_variances:
            directions = linalg.lapack.dtrtri(np.tril(own.guide.root), lower=True)[0]
            self.variances -= self.effects_variances
            expansion.fill_effects_variances(own, np.ascontiguousarray(directions))
            self.variances += self.effects_variances
            self.variances.clip(expansion.NARROWEST, expansion.WIDEST, out=self.variances)


def _make_concave(guide: Guide, constant: float) -> tuple[float, float]:
    """Or a wider prior would leave no posterior. The value and slope at the mean are kept.

    Returns the convexity, and the new constant.
    """
    roots, mean = np.sqrt(guide.precisions), guide.residuals
    whitened = guide.curvature / np.outer(roots, roots)
    if not linalg.lapack.dpotrf(whitened + 1e-3 * np.eye(len(roots)))[1]:
        return 0.0, constant
    values, directions = np.linalg.eigh(whitened)
    directions *= roots[:, None]
    added = directions * (np.abs(values) - values) @ directions.T
    guide.curvature[:] += added
    guide.linear[:] += added @ mean
    # At the present prior, the evidence stays as it was.
    volume = np.log((1 + np.abs(values)) / (1 + values)).sum()
    return -float(values[0]), constant + float(volume - mean @ added @ mean) / 2
