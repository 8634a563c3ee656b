"""Three of the roles that every curve has: evaluation, scoring and reporting.

Only `Evaluation` has methods without a default. `curve` joins them with the fourth, forecasting.

A simple curve may define a shorthand in place of a hook: `continued` for `projected`, `exact_loo`
for `known_loo`, `latent` for `is_latent`, and `adds` for `added`. The workflow asks only the hooks,
and `composite` passes those on.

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
        """log λ at (n, d) points, with shape (draws, n)."""

    @abstractmethod
    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        """∫ λ over the boxes of the product of `edges`, in C order, with shape (draws, boxes)."""

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        """log λ at all combinations of one position per axis, in C order."""
        return self.log_intensity(draws, product_points(sides))

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        """`log_intensity` for many batches of draws, for a curve that can prepare them once."""
        return lambda draws: self.log_intensity(draws, points)

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        """`integrals` for many batches of draws, for a curve that can prepare them once."""
        return lambda draws: self.integrals(draws, edges)

    @property
    def tiles(self) -> tuple[Array, ...] | None:
        """In the plane, any edges, by axis, between which every draw is constant."""
        return None

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        """The mean and variance of log λ at observed events, given each draw."""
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

    def likelihood(self, record: Record) -> Likelihood:
        return Likelihood.of(record, record.cells.edges[0] if self.summarise else None)

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """A function for each cell's log-likelihood, and how many numbers it handles per draw."""
        if self.overdispersed and record.is_counts:
            means, counts = self.cell_means(record), record.cells.counts
            return lambda d: log_probabilities(counts, means(d), self.overdispersion(d))[
                0
            ], 3 * len(counts)
        likelihood = self.likelihood(record)

        def terms(draws: Draws) -> Array:
            logs = self.log_intensity(draws, likelihood.points)
            return likelihood.terms(logs, self.integrals(draws, likelihood.edges))

        return terms, len(likelihood.points) + len(likelihood.piece_cells)

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        """A function for each cell's ∫ λ e."""
        parts = Likelihood.of(record)
        return lambda draws: parts.expected(self.integrals(draws, parts.edges))

    @property
    def overdispersed(self) -> bool:
        """Whether counts are scored as negative binomial, with the `overdispersion`."""
        return False

    def overdispersion(self, draws: Draws) -> Array | None:
        """By draw, a count's variance over its mean, less 1; None for Poisson counts."""
        return None

    def exact_loo(self, record: Record) -> Array | None:
        """Each cell's log predictive density given the others, where a closed form exists."""
        return None

    def known_loo(self, record: Record) -> tuple[Array, Array] | None:
        """Such densities and their Pareto k, if they need not be estimated from the draws."""
        exact = self.exact_loo(record)
        return None if exact is None else (exact, np.zeros(len(exact)))

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array | None:
        """The `cells`' log-likelihoods, with what each cell alone decides integrated out."""
        return None

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        """For a curve that has a value for each cell: how it would be drawn without that count.

        By (draw, cell), the mean and the variance of the change in its log, given its neighbours.
        """
        return None

    def unsummarised(self) -> Self:
        """This curve with cell terms that visit every event, as suits events of any kind."""
        return replace(self, summarise=False) if self.summarise else self


class Reporting:
    """What a result says beside the rate. By default it says nothing."""

    latent: ClassVar[tuple[str, ...]] = ()
    """Variables whose convergence is judged through the curve that they make."""
    adds: ClassVar[tuple[str, ...]] = ()
    """The names of the variables that are `derived`."""

    @property
    def added(self) -> tuple[str, ...]:
        return self.adds

    def is_latent(self, name: str) -> bool:
        return name in self.latent

    def compact(self, name: str, values: Array) -> Array:
        """A large variable as a slim file holds it: to about seven digits, where that is safe."""
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        return single if np.allclose(single, values, rtol=1e-6, atol=0) else values

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Further variables for the result: their dimensions beyond the draws, and their values."""
        return {}

    def regimes(self, draws: Draws) -> Regimes | None:
        """The forms that the curve passes through, if it has such."""
        return None

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        """By term, the change in the log-rate per unit of a covariate."""
        return {}

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        """By name, the logs at (n, d) points of any parts that multiply to the rate."""
        return {}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        """Those of the `factors` that are functions of a phase or of one covariate."""
        return {}

    def resolution_in_words(self, draws: Draws) -> str | None:
        """How many pieces the curve is made of, such as "48 bins"."""
        return None

    def inherited_diagnostics(self) -> dict[str, list[float]]:
        """The R-hat and ESS of the fits that the draws were taken from, by name."""
        return {}

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        """What these draws show to be wrong with the model's settings, each as a sentence."""
        return []

    def validate(self, draws: Draws, record: Record) -> None:
        """Raise a `RunawayError` if these draws must not be shown as a curve."""
