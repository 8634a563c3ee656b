"""This module holds three of the roles of every curve: evaluation, scoring and reporting.

`curve.Curve` joins them with the fourth, forecasting. Only `Evaluation` has methods without a
default. The others are hooks, which a curve overrides where it knows more.

A simple curve may define a shorthand in place of a hook: `continued` for `projected`, `exact_loo`
for `known_loo`, `latent` for `is_latent`, and `adds` for `added`. The workflow calls only the
hooks, and `composite` passes those on.

Positions are offsets from the window's start, in the events' unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, TypeAlias

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.negative_binomial import log_probabilities
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record, product_points
from pymc_intensity.models.curve_values import Profile, Regimes

Draws: TypeAlias = Mapping[str, Array]
"""Values of a model's variables, with the draws along the first axis."""


class Evaluation(ABC):
    """The rate and its integrals: all that curves need in order to be added and multiplied."""

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the other methods read from `draws`."""

    @abstractmethod
    def log_intensity(self, draws: Draws, points: Array) -> Array:
        """Return log λ at (n, d) points, with shape (draws, n)."""

    @abstractmethod
    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        """Return ∫ λ over the boxes between each axis's `edges`, by (draw, box) in C order."""

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        """Return log λ at all combinations of one position per axis, in C order."""
        return self.log_intensity(draws, product_points(sides))

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        """Return `log_intensity` as a function of the draws, so that points are prepared once."""
        return lambda draws: self.log_intensity(draws, points)

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        """Return `integrals` as a function of the draws, so that the edges are prepared once."""
        return lambda draws: self.integrals(draws, edges)

    @property
    def tiles(self) -> tuple[Array, ...] | None:
        """The edges on each axis between which every draw of a map is constant, if there are
        such.
        """
        return None

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        """Return the mean and variance of log λ at observed events, given each draw."""
        logs = self.log_intensity(draws, points)
        return logs, np.zeros_like(logs)

    @property
    def jumps(self) -> Array | None:
        """Edges between which every draw is constant, if there are such."""
        return None


@dataclass(frozen=True, eq=False)
class Scoring(Evaluation):
    """The log-likelihood of each cell. By default it is Poisson's, from the rate alone."""

    summarise: bool = field(default=False, kw_only=True)
    """Whether the cells' terms use two points a cell in place of each event."""

    @property
    def looks_back(self) -> bool:
        """Whether the rate depends on earlier events. A cell's term is then given those before."""
        return False

    @property
    def by_subject(self) -> bool:
        """Whether the cells are the subjects of recurrent events, and not parts of the window."""
        return False

    def likelihood(self, record: Record) -> Likelihood:
        """Return the record as the points and pieces that this curve's likelihood sums over."""
        return Likelihood.of(record, record.cells.edges[0] if self.summarise else None)

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """Return a function from draws to the cells' log-likelihoods, and its work per draw.

        The work is the number of values that it handles, from which the size of a batch follows.
        """
        if self.overdispersed and record.is_counts:
            means, counts = self.cell_means(record), record.cells.counts

            def overdispersed_terms(draws: Draws) -> Array:
                return log_probabilities(counts, means(draws), self.overdispersion(draws))[0]

            return overdispersed_terms, 3 * len(counts)
        likelihood = self.likelihood(record)

        def terms(draws: Draws) -> Array:
            logs = self.log_intensity(draws, likelihood.points)
            return likelihood.terms(logs, self.integrals(draws, likelihood.edges))

        return terms, len(likelihood.points) + len(likelihood.piece_cells)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        """Return a function from draws to each cell's expected count, ∫ λ e."""
        parts = Likelihood.of(record)
        return lambda draws: parts.expected(self.integrals(draws, parts.edges))

    @property
    def overdispersed(self) -> bool:
        """Whether counts are scored as negative binomial, with the `overdispersion`."""
        return False

    def overdispersion(self, draws: Draws) -> Array | None:
        """Return φ by draw, where a count's variance is (1 + φ) times its mean; None for
        Poisson.
        """
        return None

    def exact_loo(self, record: Record) -> Array | None:
        """Return each cell's log predictive density given the others, if it has a closed form."""
        return None

    def known_loo(self, record: Record) -> tuple[Array, Array] | None:
        """Return the cells' LOO log-densities and Pareto k, if they are known without the draws."""
        exact = self.exact_loo(record)
        return None if exact is None else (exact, np.zeros(len(exact)))

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """Return the `cells`' log-likelihoods, with what each cell alone decides integrated out.

        Importance sampling for LOO is far steadier with these. Most curves have none to offer.
        """
        return None

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        """Say how each cell's log-rate would be drawn if its count were left out.

        Only a curve with a value for each cell answers. It returns, by (draw, cell), the mean and
        the variance of the change in the log-rate, given the neighbouring values.
        """
        return None

    def unsummarised(self) -> Self:
        """Return this curve with a likelihood that visits every event, as any events allow."""
        return replace(self, summarise=False) if self.summarise else self


class Reporting:
    """What a result says beside the rate. By default it says nothing."""

    latent: ClassVar[tuple[str, ...]] = ()
    """Variables whose convergence is judged through the curve that they make."""
    adds: ClassVar[tuple[str, ...]] = ()
    """The names of the variables that are `derived`."""

    @property
    def added(self) -> tuple[str, ...]:
        """The names of the variables that `derived` adds to the result."""
        return self.adds

    def is_latent(self, name: str) -> bool:
        """Say whether a variable's convergence is judged only through the curve that it makes."""
        return name in self.latent

    def is_rough(self, name: str) -> bool:
        """Say whether a brief run may leave a hyperparameter rough, as the curve settles sooner."""
        return False

    def compact(self, name: str, values: Array) -> Array:
        """Round a large variable for a slim file: to about seven digits, where that is safe."""
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        return single if np.allclose(single, values, rtol=1e-6, atol=0) else values

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return further variables for the result, each as its dimensions and its values."""
        return {}

    def regimes(self, draws: Draws) -> Regimes | None:
        """Return the regimes that the curve passes through, if it has any."""
        return None

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        """Return, by term, the change in the log-rate per unit of a covariate."""
        return {}

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        """Return by name the logs, at (n, d) points, of any factors that multiply to the rate."""
        return {}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        """Return those of the `factors` that are functions of a phase or of one covariate."""
        return {}

    def resolution_in_words(self, draws: Draws) -> str | None:
        """Say how many pieces the curve is made of, such as "48 bins"."""
        return None

    def inherited_diagnostics(self) -> dict[str, list[float]]:
        """Return the R-hat and ESS of any fits that the draws were taken from, by name."""
        return {}

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        """Return a sentence for each fault in the model's settings that these draws show."""
        return []

    def validate(self, draws: Draws, record: Record) -> None:
        """Raise a `RunawayError` if these draws must not be shown as a curve."""
