"""This module treats the additive model in time as a Bayesian regression, and expands it.

The count yᵢ has the mean eᵢ exp(ηᵢ), where η = X β + A u, with Gaussian effects β and an AR(1)
noise u. With the hyperparameters held fixed, `expansion` integrates u out by Laplace's method
(Tierney and Kadane, 1986). What is left is a quadratic log-likelihood of β, which a `Node` stores.
It can then be combined with any Gaussian prior of β, without a further pass over the data.
"""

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

OtherCause: TypeAlias = Callable[[Array], tuple[Array, float]]
"""A second cause of events, such as triggering, whose rate adds to the regression's.

It maps all the hyperparameters to its rate at each event, and to its expected number of events.
"""


@dataclass(frozen=True, eq=False)
class Node:
    """The rows' parabolas and the effects' log-likelihood, at one value of the hyperparameters.

    That log-likelihood is `constant` + `slope` · β − βᵀ `curvature` β / 2. `evidence` is the
    log-evidence without the constant of the effects' prior. `convexity` is the most that the
    log-likelihood curved upward, relative to the prior's downward curvature, before it was made
    concave.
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
    """The data and the prior, with the marginals of the log-rates from which each expansion starts.

    Those are the marginals at the node that was last passed to `adopt`. With an `other_cause`, the
    events are exact times, and each is one of the data's tallies.
    """

    def __init__(
        self,
        data: Observations,
        prior: EffectsPrior,
        blocks: Sequence[Block],
        names: Sequence[str],
        other_cause: OtherCause | None = None,
    ) -> None:
        self.data, self.prior, self.names, self.other_cause = data, prior, names, other_cause
        self.noise = next((block for block in blocks if isinstance(block, Tridiagonal)), None)
        self.knots = len(self.noise.gaps) if self.noise else 0
        self.overdispersion = slot_of("overdispersion", names)
        self.event_rows = data.tally_rows if other_cause else data.tally_rows[:0]
        rows, exposure = len(data.counts), np.maximum(data.exposure * np.exp(data.offsets), 1e-300)
        flat = exposure * max(data.counts.sum(), 0.5) / exposure.sum()
        self.means = np.log((data.counts + 1) * flat / (flat + 1) / exposure)
        self.variances, self.effects_variances = np.full(rows, 1e-6), np.zeros(rows)
        # With another cause, weights of both signs cancel, and an expansion underrates its error.
        self.tolerance, self.best = (0.02 + 2e-5 * rows) / (20 if other_cause else 1), 0.0

    @property
    def cost(self) -> float:
        """The rough cost of one expansion, in microseconds."""
        rows, size = len(self.data.counts), len(self.prior.log_ranks)
        return 30 + rows * (0.1 + 0.001 * size) + 5e-5 * len(self.data.design.table) * size**2

    def workspace(self) -> Workspace:
        """Return a new workspace. Each thread needs one."""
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

    def node_at(self, hyper: Array, workspace: Workspace, slack: float) -> Node:
        """Expand at these hyperparameters, and return the node.

        `slack` is the error allowed in its log-evidence, as a share of the distance from that of
        the adopted node.
        """
        guide, problem, other_events = workspace.guide, workspace.problem, 0.0
        workspace.marginals.means[:], workspace.marginals.variances[:] = self.means, self.variances
        if self.other_cause:
            rates, other_events = self.other_cause(hyper)
            workspace.other_rates[:] = (
                rates * np.exp(-self.data.offsets[self.event_rows]) / self.data.unit
            )
        drawing.set_prior(guide, self.prior, hyper)
        overdispersion = value_in(hyper, self.overdispersion, 0.0)
        accuracy = self.best + other_events, self.tolerance, slack
        constant, evidence = expansion.expand(workspace, hyper, overdispersion, *accuracy)
        convexity = 0.0
        if np.isfinite(evidence) and problem.weights.min() < 0:
            convexity, constant = _make_concave(guide, constant)
        return Node(
            hyper=hyper,
            weights=problem.weights.copy(),
            linear_term=problem.linear_term.copy(),
            constant=constant - other_events,
            slope=guide.linear.copy(),
            curvature=guide.curvature.copy(),
            evidence=evidence - other_events,
            convexity=convexity,
        )

    def adopt(self, node: Node, workspace: Workspace, with_variances: bool = True) -> None:
        """Start later expansions from this `node`, which must be the last that was made in this
        workspace.

        `with_variances` also updates what the effects add to the variances of the log-rates.
        """
        self.means, self.variances = (
            workspace.marginals.means.copy(),
            workspace.marginals.variances.copy(),
        )
        self.best = node.evidence
        if with_variances:
            directions = linalg.lapack.dtrtri(np.tril(workspace.guide.root), lower=True)[0]
            # A variance that was capped may be below the effects' old share of it.
            self.variances = np.maximum(self.variances - self.effects_variances, 0.0)
            expansion.fill_effects_variances(workspace, np.ascontiguousarray(directions))
            self.variances += self.effects_variances
            self.variances.clip(
                expansion.LEAST_VARIANCE, expansion.MOST_VARIANCE, out=self.variances
            )


def _make_concave(guide: Guide, constant: float) -> tuple[float, float]:
    """Make the effects' log-likelihood concave, and return its convexity and its new constant.

    If it curved upward in some direction, a wider prior would leave no proper posterior. So the
    negative eigenvalues of its curvature change sign. Its value and slope at the mean are kept.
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
