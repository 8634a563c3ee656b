"""The curve of a sparse Gaussian process, under either likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.gaussian_process import basis as gp_basis
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, RunawayError, thinned, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.gaussian_process.covariance import Covariance
from pymc_intensity.models.gaussian_process.evaluation import Expansion
from pymc_intensity.models.gaussian_process.inducing import targets
from pymc_intensity.models.quadrature import Rule

# A fit gets a warning if its inducing points explain less of the variance than this. A judgement.
LEAST_UTILITY = 0.9


@dataclass(frozen=True, eq=False)
class ConditionalMean(Curve):
    """The curve log λ(s) = m* + k(s, Z) K⁻¹ G of Eq. (3), for values G at inducing points Z.

    `names` lists the amplitude and the length scales. `densities` are the quadrature's nodes per
    unit of length, on each axis.
    """

    kind = "sparse_gp"
    latent, adds = ("whitened", "inducing_values"), ("inducing_values",)
    no_forecast = "Beyond its inducing points it returns to its mean, with no uncertainty."
    inducing: Array
    densities: Array
    family: int
    period: float
    mean: float
    names: list[str]
    fixed: dict[str, float]
    warp: Array | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return ("whitened", *(name for name in self.names if name not in self.fixed))

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.family, self.period, self.warp)

    @property
    def floors(self) -> Array:
        """The shortest length scales that count, which are twice the nodes' mean spacing.

        With shorter ones, a wave could vanish at all nodes, and rise at the events at no cost.
        """
        return 2 / self.densities * self.covariance.steepest

    def hyper(self, draws: Draws) -> Array:
        """Return the amplitude and the floored length scales, with a row for each draw."""
        values = np.column_stack([value_of(name, draws, self.fixed) for name in self.names])
        return np.maximum(values, np.append(0, self.floors))

    def expansion(self, draws: Draws) -> Expansion:
        return Expansion.of(self.covariance, self.inducing, self.hyper(draws), draws["whitened"])

    def conditional_mean(self, draws: Draws, points: Array) -> Array:
        return self.mean + self.expansion(draws).at(points)

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self.conditional_mean(draws, points)

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        return self.mean + self.expansion(draws).on_grid(sides)

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        rule = Rule.over(edges, self.densities * (2 if len(edges) == 1 else 1.5))
        step = max(1, 2_000_000 // len(rule.nodes))  # one wide box can need many nodes
        parts = (
            {name: values[start : start + step] for name, values in draws.items()}
            for start in range(0, len(draws["whitened"]), step)
        )
        matrix = rule.matrix
        logs = (self.log_intensity_on_grid(part, rule.sides) for part in parts)
        return np.vstack([np.exp(part) @ matrix for part in logs])

    def whole_rule(self, record: Record, refinement: float = 1.0) -> Rule:
        """Return the likelihood's quadrature rule for ∫ λ e over the whole window."""
        if record.holes is not None or record.region is not None:
            parts = Likelihood.of(record)
            rule = Rule.over(parts.edges, refinement * self.densities, spare=int(refinement > 1))
            return rule.weighted(parts.piece_exposure)
        edges = record.exposure.edges, *(np.array([0, x]) for x in record.lengths[1:])
        return Rule.over(edges, refinement * self.densities).weighted(record.exposure.values)

    def _whole(self, draws: Draws, rule: Rule) -> Array:
        return np.exp(self.log_intensity(draws, rule.nodes)) @ rule.weights

    def _penalty(self, draws: Draws, rule: Rule, logs: Array) -> Array:
        """Return what the likelihood subtracts for ∫ λ e, from log λ at the rule's nodes."""
        return np.exp(logs) @ rule.weights

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """Return the cells' terms. For exact positions, they share the likelihood's one
        integral.
        """
        parts, whole = self.likelihood(record), self.whole_rule(record)
        rule = Rule.over(parts.edges, self.densities)
        matrix, points = rule.matrix, np.vstack([whole.nodes, parts.points])

        def terms(draws: Draws) -> Array:
            pieces = np.exp(self.log_intensity_on_grid(draws, rule.sides)) @ matrix
            at_nodes, at_events = np.hsplit(self.log_intensity(draws, points), [len(whole.nodes)])
            if not len(parts.span_counts):
                penalty = self._penalty(draws, whole, at_nodes)
                pieces *= (penalty / (pieces @ parts.piece_exposure))[:, None]
            return parts.terms(at_events, pieces)

        return terms, len(rule.nodes) + len(whole.nodes) + len(parts.points)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        """Return the cells' expected counts, by a rule as fine as the likelihood's."""
        parts = Likelihood.of(record)
        rule = Rule.over(parts.edges, self.densities)
        matrix = rule.matrix
        return lambda d: parts.expected(np.exp(self.log_intensity_on_grid(d, rule.sides)) @ matrix)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {"inducing_values": (("inducing",), self.conditional_mean(draws, self.inducing))}

    def resolution_in_words(self, draws: Draws) -> str:
        return plural(len(self.inducing), "inducing point")

    def explained(self, lengths: Array, points: Array) -> Array:
        """Return L⁻¹ k(Z, points), where L is the Cholesky factor of K.

        A column's squares add up to the share of its point's variance that Z explains.
        """
        inner = self.covariance.between(self.inducing, self.inducing, lengths)
        root = np.linalg.cholesky(inner + gp_basis.JITTER * np.eye(len(inner)))
        cross = self.covariance.between(self.inducing, points, lengths)
        return solve_triangular(root, cross, lower=True)

    def _quadrature_error(self, draws: Draws, record: Record) -> Array:
        """Return by draw how much a finer rule would change the expected total count."""
        if record.breaks is not None and len(self.likelihood(record).span_counts):
            return np.zeros(1)  # counts cannot pull the curve up between the nodes
        with np.errstate(over="ignore", invalid="ignore"):
            used, finer = (self._whole(draws, self.whole_rule(record, r)) for r in (1, 1.6))
            return used - finer

    def validate(self, draws: Draws, record: Record) -> None:
        error = np.abs(self._quadrature_error(thinned(draws, 50), record)).mean()
        if not error < 0.5 * record.n_events + 5:
            raise RunawayError(
                "The curve has run away between the quadrature's nodes: a finer rule changes its "
                f"integral by {error:.3g} events. Raise nodes_per_scale=."
            )

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        draws, cautions = thinned(draws, 50), []
        lengths, (sites, weights) = np.median(self.hyper(draws), axis=0)[1:], targets(record, 0.0)
        utility = np.sum(self.explained(lengths, sites) ** 2, axis=0) @ weights
        if utility < LEAST_UTILITY:
            cautions.append(
                f"The length scale, about {' by '.join(f'{x:.3g}' for x in lengths)}, is too short "
                f"for {len(self.inducing)} inducing points: they carry {utility:.0%} of the "
                "variance at the events, so the curve misses detail. Raise inducing="
                + (", or pass adaptive=True." if record.ndim == 1 and self.warp is None else ".")
            )
        unfloored = np.column_stack([value_of(name, draws, self.fixed) for name in self.names[1:]])
        if np.mean(unfloored < 0.99 * self.floors) > 0.1:
            cautions.append(
                "The length scale is often too short for the quadrature, and is then held at the "
                "shortest that it can integrate. Raise nodes_per_scale= and inducing=."
            )
        error = self._quadrature_error(draws, record)
        # What moves the posterior is an error that varies, or one near the count's own noise.
        if error.std() > 0.25 or abs(error.mean()) > 0.1 * np.sqrt(record.n_events + 1):
            cautions.append(
                f"The quadrature is too coarse for this curve: a finer one changes the integral by "
                f"{np.sqrt(np.mean(error**2)):.2g} events. Raise nodes_per_scale=."
            )
        return cautions


@dataclass(frozen=True, eq=False)
class MomentMatched(ConditionalMean):
    """The curve of Section 3.3, which is the mean of λ given the inducing values: exp(m + γ/2)."""

    kind = "sparse_gp_moment_matched"

    def likelihood(self, record: Record) -> Likelihood:
        return super().likelihood(record if record.is_counts else record.as_exact())

    def _residuals(self, draws: Draws, points: Array) -> Iterator[tuple[float, Array, Array]]:
        """Yield each draw's variance, its length scales, and what it has `explained` at the
        points.
        """
        for amplitude, *lengths in self.hyper(draws):
            yield amplitude**2, np.array(lengths), self.explained(np.array(lengths), points)

    def residual_variance(self, draws: Draws, points: Array) -> Array:
        """Return γ(s, s) of Eq. (4), by (draw, point)."""
        rows = [v * (1 - np.sum(e**2, axis=0)) for v, _, e in self._residuals(draws, points)]
        return np.array(rows)

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return self.conditional_mean(draws, points) + self.residual_variance(draws, points) / 2

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        return Curve.log_intensity_on_grid(self, draws, sides)

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        variance = self.residual_variance(draws, points)
        return self.conditional_mean(draws, points) + variance, variance  # Eqs. (17) and (18)

    def _penalty(self, draws: Draws, rule: Rule, logs: Array) -> Array:
        """Return α log(1 + β) of Eq. (12), where ∫ λ e is taken as gamma with these parameters."""
        masses, spreads = np.exp(logs) * rule.weights, []
        for mass, (variance, lengths, e) in zip(
            masses, self._residuals(draws, rule.nodes), strict=True
        ):
            residual = self.covariance.between(rule.nodes, rule.nodes, lengths) - e.T @ e
            spreads.append(mass @ np.expm1(variance * residual) @ mass)
        mean = masses.sum(axis=1)
        scale = np.maximum(np.array(spreads) / mean, 1e-12)
        return mean * np.log1p(scale) / scale

    def validate(self, draws: Draws, record: Record) -> None:
        with np.errstate(over="ignore"):
            totals = self._whole(thinned(draws, 400), self.whole_rule(record))
        count = record.n_events
        if not totals.mean() < 1.1 * count + 4 * np.sqrt(count + 1):
            raise RunawayError(
                f"The moment-matched posterior has run away: it expects {totals.mean():.3g} "
                f"events where {count} were seen. Its likelihood rewards the variance that the "
                "inducing points leave unexplained, and penalises the integral only "
                "logarithmically. Use the default likelihood, or fix amplitude and length_scale "
                "and give enough inducing points."
            )
