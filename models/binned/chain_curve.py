"""The gamma chain's curve, with what its prior adds: forecasts, and LOO without refits."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logsumexp, polygamma

from pymc_intensity._types import Array
from pymc_intensity.events import checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.binned.bins import MAX_BINS, BinTable
from pymc_intensity.models.binned.piecewise import Piecewise
from pymc_intensity.models.curve import value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.distributions import log_gamma_draws

# The nodes of a trapezoidal rule, before their stretching by sinh, which reaches far into the
# tails.
NODES = np.linspace(-4, 4, 25)[:, None]


@dataclass(frozen=True, eq=False)
class ChainCurve(Piecewise):
    """The curve of `gamma_chain`.

    `names` are those of the smoothness α, or of α_ζ and α_ψ. `first` holds the shape and the rate
    of the first bin's prior.
    """

    kind = "gamma_chain"
    names: list[str]
    fixed: dict[str, float]
    first: list[float]
    ring: bool

    @property
    def variables(self) -> tuple[str, ...]:
        return ("heights", *(name for name in self.names if name not in self.fixed))

    def _smoothness(self, draws: Draws) -> tuple[Array, Array]:
        """Return the draws of α_ζ and α_ψ, which are equal unless the chain has a trend."""
        return value_of(self.names[0], draws, self.fixed), value_of(
            self.names[-1], draws, self.fixed
        )

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple[Self, Draws]:
        """Continue the chain by Eq. (8) up to `until`, in bins of the usual width."""
        width = np.median(np.diff(self.edges))
        more = int(np.ceil((until - length) / width - 1e-9))
        checks.positive_integer("The number of bins in the forecast", more, MAX_BINS)
        zeta, psi = (np.repeat(alpha[:, None], more, axis=1) for alpha in self._smoothness(draws))
        steps = log_gamma_draws(rng, psi) - log_gamma_draws(rng, zeta) + np.log(zeta / psi)
        ahead = draws["heights"][:, -1:] * np.exp(np.minimum(steps.cumsum(axis=1), 500))
        edges = np.append(self.edges, length + width * np.arange(1, more + 1))
        return replace(self, edges=edges), {
            **draws,
            "heights": np.hstack([draws["heights"], ahead]),
        }

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        """Return how each log-height would shift, and its variance, given only its neighbours.

        Each link is the log-ratio of two gamma variables, and is taken here as normal. The answer
        is None unless each cell is one bin.
        """
        if not (record.is_counts and len(self.edges) == len(record.cells.edges[0]) > 2):
            return None
        logs = np.log(np.maximum(draws["heights"], 1e-300))
        before, after = np.roll(logs, 1, axis=1), np.roll(logs, -1, axis=1)
        link = polygamma(1, self._smoothness(draws)).sum(axis=0)[:, None]
        # Between neighbours that differ much, the links' long tails leave a height freer.
        variances = link / 2 * np.cosh(np.clip((after - before) / 4, -10, 10)) ** 2
        centres = (before + after) / 2
        if not self.ring:
            centres[:, 0], centres[:, -1], variances[:, [0, -1]] = after[:, 0], before[:, -1], link
        return (centres - logs)[:, record.cells.observed], variances[:, record.cells.observed]

    def marginal_terms(self, draws: Draws, record: Record, cells: Array) -> Array:
        """Return the cells' log-likelihoods with the height of each one's main bin integrated
        out.
        """
        table, heights = BinTable.of(record, self.edges), np.maximum(draws["heights"], 1e-300)
        counts, exposure = table.counts.tocsc(), table.exposure.tocsc()
        all_counts, all_exposure = counts.sum(axis=1, dtype=float), exposure.sum(axis=1)
        all_counts[0] += self.first[0]
        all_exposure[0] += self.first[1]
        (zeta, psi), bins = self._smoothness(draws), heights.shape[1]
        terms = table.terms(heights)[:, cells]
        for column, cell in enumerate(cells):
            cell_counts, cell_exposure = (x[:, [cell]].toarray()[:, 0] for x in (counts, exposure))
            k = int(cell_exposure.argmax())
            # Each link gives slope · x − (α_ζ + α_ψ) log(1 + exp(x − knee)) in x = log ψₖ.
            links = [(psi, np.log(heights[:, k - 1] * zeta / psi))] if self.ring or k > 0 else []
            if self.ring or k + 1 < bins:
                links.append((zeta, np.log(heights[:, (k + 1) % bins] * psi / zeta)))
            x, whole = np.log(heights[:, k]), (all_counts[k], all_exposure[k])
            rest = max(whole[0] - cell_counts[k], 0), max(whole[1] - cell_exposure[k], 0)
            terms[:, column] -= cell_counts[k] * x - cell_exposure[k] * heights[:, k]
            terms[:, column] += _log_area(x, *whole, links, zeta + psi) - _log_area(
                x, *rest, links, zeta + psi
            )
        return terms


def _log_area(
    x: Array, count: float, exposure: float, links: list[tuple[Array, Array]], total: Array
) -> Array:
    """Return log ∫ exp(count · x − exposure · eˣ + links) dx.

    Newton's method finds the mode from `x`, and a trapezoidal rule is laid around it.
    """
    slope = count + sum(link[0] for link in links)
    for _ in range(15):
        shares, mass = [expit(x - knee) for _, knee in links], exposure * np.exp(x)
        curvature = mass + total * sum(s * (1 - s) for s in shares) + 1e-3
        x = x + np.clip((slope - mass - total * sum(shares)) / curvature, -1.5, 1.5)
    width = curvature**-0.5
    at = x + width * np.sinh(NODES)
    logs = slope * at - exposure * np.exp(np.minimum(at, 700))
    logs -= total * sum(np.logaddexp(0, at - knee) for _, knee in links)
    return logsumexp(logs, axis=0, b=np.cosh(NODES)) + np.log(width)
