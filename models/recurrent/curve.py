"""The curves of recurrent events: that of all the subjects, and that of one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import gammaln

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.projection import ProjectedSteps, integrals_onward
from pymc_intensity.models.recurrent.risk import MeanRisk, RelativeRate, sites_of
from pymc_intensity.models.special_curves import SubjectRates

# A subject's future rate is given as its mean over so many steps, which a plot cannot tell apart.
FUTURE_STEPS = 400
# Below this θ, the gamma function's logs lose their digits, and the first order in θ is as exact.
TINY_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Recurrent(Product, SubjectRates):
    """The baseline times the `MeanRisk`, which is the mean rate of the subjects at risk."""

    kind = "recurrent"
    no_forecast = "Each of its subjects has a future of its own."
    fixed: dict[str, float] = field(default_factory=dict)

    @property
    def baseline(self) -> Curve:
        return self.members[0]

    @property
    def _risk(self) -> MeanRisk:
        risk = self.members[1]
        assert isinstance(risk, MeanRisk)
        return risk

    @property
    def spells(self) -> Spells:
        return self._risk.spells

    @property
    def has_frailty(self) -> bool:
        return self._risk.has_frailty

    @property
    def by_subject(self) -> bool:
        return True

    @property
    def has_future(self) -> bool:
        return False

    @property
    def variables(self) -> tuple[str, ...]:
        is_sampled = self.has_frailty and "frailty_variance" not in self.fixed
        return (*super().variables, "frailty_variance") if is_sampled else super().variables

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        raise NotImplementedError(self.no_forecast)

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        return self.baseline.cautions(draws, record)

    def frailty_variance(self, draws: Draws) -> Array:
        fixed = self.fixed if self.has_frailty else {"frailty_variance": 0.0}
        return value_of("frailty_variance", draws, fixed)

    def log_risks(self, draws: Draws, spells: Array) -> Array:
        return self._risk.log_risks(draws, spells)

    def log_risks_at(self, draws: Draws, table: Covariates | None, rows: int) -> Array:
        log_risk = self._risk.log_risk
        at_rows = replace(self._risk, log_risk=log_risk and log_risk.at(sites_of(table, rows)))
        return at_rows.log_risks(draws, np.arange(rows))

    def _masses_of_pieces(self) -> Callable[[Draws], Array]:
        return self.baseline.integrator((self.spells.edges,))

    def _hazards(self, masses: Array, log_risks: Array) -> Array:
        """Return each subject's expected count at a frailty of 1, from the pieces' `masses`."""
        running, (first, stop) = np.pad(masses.cumsum(axis=1), [(0, 0), (1, 0)]), self.spells.pieces
        means = self.spells.amounts * np.exp(log_risks) * (running[:, stop] - running[:, first])
        return np.add.reduceat(means, self.spells.bounds[:-1], axis=1)

    def hazards(self) -> Callable[[Draws], Array]:
        masses, every = self._masses_of_pieces(), np.arange(len(self.spells))
        return lambda draws: self._hazards(masses(draws), self.log_risks(draws, every))

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        """Return each subject's log-likelihood, with its frailty integrated out."""
        spells, masses_of = self.spells, self._masses_of_pieces()
        to_subjects = summing_matrix(
            np.ones(len(spells.event_times)), spells.event_subjects, len(spells.names)
        )
        log_baseline = None if spells.step else self.baseline.evaluator(spells.event_positions)

        def terms(draws: Draws) -> Array:
            masses, log_risks = masses_of(draws), self.log_risks(draws, np.arange(len(spells)))
            if log_baseline is None:
                at_events = np.log(
                    np.maximum(masses[:, spells.event_pieces] / spells.event_widths, 1e-300)
                )
            else:
                at_events = log_baseline(draws)
            at_events = (at_events + log_risks[:, spells.event_spells]) @ to_subjects
            hazards = self._hazards(masses, log_risks)
            return at_events + log_factors(spells.counts, hazards, self.frailty_variance(draws))

        return terms, 4 * len(spells) + len(spells.edges) + len(spells.event_times)

    def one_subject(self, draws: Draws, s: int) -> tuple[Events, Curve, Draws]:
        axis, record, table = self.spells.of_subject(s)
        edges = np.array([0, record.length]) if table is None else table.edges[0]
        rates = np.exp(self.log_risks(draws, self.spells.spells_at(s, midpoints(edges))))
        if self.has_frailty:
            rates = rates * draws["frailty"][:, s, None]
        curve = OneSubject(
            [self.baseline, RelativeRate(edges)], length=float(self.spells.edges[-1])
        )
        of_baseline = {name: draws[name] for name in self.baseline.variables}
        return Events._assemble(axis, record), curve, {**of_baseline, "relative_rate": rates}


def log_factors(counts: Array, hazards: Array, variances: Array) -> Array:
    """Return log ∫ zⁿ exp(−z H) Gamma(z | 1/θ, 1/θ) dz, by (draw, subject)."""
    variances = variances[:, None]
    shapes = 1 / np.maximum(variances, TINY_VARIANCE)
    distinct, places = np.unique(counts, return_inverse=True)
    rising = gammaln(distinct + shapes) - gammaln(shapes) - distinct * np.log(shapes)
    exact = rising[:, places] - (counts + shapes) * np.log1p(hazards / shapes)
    near_zero = variances * ((counts - hazards) ** 2 - counts) / 2 - hazards
    return np.where(variances < TINY_VARIANCE, near_zero, exact)


@dataclass(frozen=True, eq=False)
class OneSubject(Product):
    """The baseline times one subject's `RelativeRate`, on a window that ends with its follow-up.

    The baseline is known up to the study's `length`, so even one without a future can forecast a
    subject until then. The subject's covariates stay as they last were.
    """

    kind = "one_subject"
    length: float = 0.0

    @property
    def has_future(self) -> bool:
        return True

    @property
    def jumps(self) -> Array | None:
        of_baseline, of_subject = (member.jumps for member in self.members)
        if of_baseline is None or of_subject is None:
            return None
        return merge_edges(of_subject, of_baseline, tolerance=0.0)

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        return []

    def validate(self, draws: Draws, record: Record) -> None:
        """Do nothing, since the baseline was judged on all the subjects' events."""

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        logs = (member.log_intensity(draws, points) for member in self.members)
        return dict(zip(("trend", "subject"), logs, strict=True))

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        tolerance = float(outlook.axis.tolerance[0])
        even = np.linspace(outlook.start, outlook.end, FUTURE_STEPS + 1)
        edges = merge_edges(even, outlook.edges, tolerance=4 * tolerance)
        masses = integrals_onward(self.members[0], draws, outlook.axis, self.length, edges, rng)
        rates = masses / np.diff(edges) * draws["relative_rate"][:, -1:]
        return ProjectedSteps.of(edges, tolerance, rates, None)
