"""Turn the figures of the residuals' tests into findings, which say what is wrong with a fit.

A test gives a finding only if its departure is both significant and large enough to matter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_intensity.events.time import rounding
from pymc_intensity.events.time.binning import round_edges
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.diagnostics import convergence_faults
from pymc_intensity.workflow.checks.patterns import LEAST_AMPLITUDE, Patterns
from pymc_intensity.workflow.checks.replicates import replicates_dispersion
from pymc_intensity.workflow.checks.residuals import LEVEL, Residuals
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.periods import PeriodTotals
from pymc_intensity.workflow.summaries.pieces import Pieces, round_step

# The least departures that matter. With many events, any smaller one is significant too. All three
# are judgements.
LEAST_RATIO = 1.2
LEAST_AUTOCORRELATION = 0.2
LEAST_SHARE_OF_GAPS = 0.04
FOR_A_CHANGE = "Try a model whose rate can jump, such as markov_modulated."
WORST_FIRST = (
    "convergence",
    "cycle",
    "change",
    "covariate",
    "replicates",
    "spacing",
    "dispersion",
    "periods",
    "pairs",
    "places",
    "autocorrelation",
    "outlier",
    "settings",
)


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a fit: a short `sentence`, what follows, and what to do.

    `widening` is the factor by which the counts' variance is too small. `clustered` says that
    events come closer together than they should, and `period` is that of a cycle which is left.
    """

    topic: str
    sentence: str
    detail: str = ""
    advice: str = ""
    widening: float = 1.0
    clustered: bool = False
    period: str | float | None = None

    @property
    def text(self) -> str:
        return " ".join(filter(None, [self.sentence, self.detail, self.advice]))


def _is_notable(ratio: float) -> bool:
    return not 1 / LEAST_RATIO < ratio < LEAST_RATIO


def sampling_findings(fit: Fit) -> Iterator[Finding]:
    """Yield the findings on convergence and on the model's settings."""
    if faults := convergence_faults(fit.result):
        causes = "; ".join(faults)
        yield Finding("convergence", "The chains have not converged.", f"The signs: {causes}.")
    if cautions := fit.curve.cautions(fit.draws(), fit.events.record):
        first, stop, rest = " ".join(cautions).partition(". ")
        yield Finding("settings", first + stop.strip(), advice=rest)


@dataclass(eq=False)
class Examination:
    """Runs the tests of one series. Each adds its statistic and its p-value to `figures`."""

    residuals: Residuals
    level: float = LEVEL
    figures: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.fit, self.events = self.residuals.fit, self.residuals.fit.events
        self.patterns = Patterns(self.residuals)

    def findings(self) -> list[Finding]:
        """Return all the findings, the worst first."""
        found = [*sampling_findings(self.fit), *self.misfits()]
        return sorted(found, key=lambda finding: WORST_FIRST.index(finding.topic))

    def misfits(self) -> list[Finding]:
        """Run every test that suits the events, and return the findings."""
        tests = [self._dispersion, self._periods, self._replicates, self._spacing, self._pairs]
        tests.append(self._outlier)
        if self.patterns.can_show:
            tests.append(self._covariate)
            if self.events.ndim == 1:
                tests += [self._cycle, self._change, self._autocorrelation]
        return [finding for test in tests for finding in test()]

    @property
    def _has_parts(self) -> bool:
        """Whether the model is one that takes cycles and covariates as terms."""
        return bool(self.fit.curve.factors(self.fit.draws(1), np.zeros((1, self.events.ndim))))

    def _for_more_detail(self, option: str = "") -> str:
        """Return advice on how to model more detail. `option` is the advice for an additive fit."""
        if self.events.ndim == 3 or self.events.axis.folded:
            return ""
        if self.fit.curve.looks_back:
            return "Try a background= that has it." if option else ""
        if self._has_parts:
            return option
        return "For cycles, covariates and finer detail, use the model additive."

    def _dispersion(self) -> Iterator[Finding]:
        tests = {
            "dispersion around the fit": self.residuals.dispersion(),
            "dispersion among neighbours": self.residuals.roughness(),
        }
        self.figures |= tests
        ratio = max([1.0] + [value for value, p_value in tests.values() if p_value < self.level])
        if ratio > LEAST_RATIO:
            is_poisson = self.events.record.is_counts and self.residuals.overdispersion is None
            yield Finding(
                "dispersion",
                f"The counts vary about {words.number(ratio, 2)} times as much as the model "
                "allows.",
                "The events are clustered or overdispersed, or the rate has detail that the curve "
                f"lacks. The bands are too narrow, by a factor of roughly {ratio**0.5:.1f}, or the "
                "curve follows noise.",
                "Pass overdispersed=True." if is_poisson else self._for_more_detail(),
                widening=ratio,
            )

    def _periods(self) -> Iterator[Finding]:
        if (totals := PeriodTotals.of(self.fit)) is None:
            return
        ratio, _ = self.figures["dispersion among periods"] = totals.dispersion()
        if totals.vary and ratio > LEAST_RATIO:
            yield Finding(
                "periods",
                f"The periods' totals vary about {ratio:.1f} times as much as one rate for all of "
                "them allows.",
                "The curve is their mean, and the band of its overall level is too narrow by a "
                f"factor of roughly {ratio**0.5:.1f}. Forecasts allow for it.",
                widening=ratio,
            )

    def _replicates(self) -> Iterator[Finding]:
        if (test := replicates_dispersion(self.fit)) is None:
            return
        ratio, p_value = self.figures["dispersion among replicates"] = test
        if p_value < self.level and ratio > LEAST_RATIO:
            yield Finding(
                "replicates",
                f"The replicates' totals vary about {words.number(ratio, 2)} times as much as one "
                "rate for all of them allows.",
                "The curve is their mean, and the band of its overall level is too narrow by a "
                f"factor of roughly {ratio**0.5:.1f}.",
                "To give each replicate a level of its own, use the model recurrent.",
                widening=ratio,
            )

    def _spacing(self) -> Iterator[Finding]:
        share_short, share_expected, p_value = self.residuals.short_gaps()
        self.figures["Kolmogorov distance of rescaled gaps"] = self.residuals.uniformity()
        self.figures["short gaps, over those expected"] = share_short / share_expected, p_value
        if not (
            p_value < self.level
            and abs(share_short - share_expected) > LEAST_SHARE_OF_GAPS
            and _is_notable(share_short / share_expected)
        ):
            return
        shares = (
            f"{share_short:.0%} of the gaps between them are short, where {share_expected:.0%} "
            "should be."
        )
        times = self.events.record.tallies[0][:, 0]
        if share_short < share_expected:
            sentence = f"The events are more regular than the model allows: {shares}"
            yield Finding("spacing", sentence, "The bands may be too wide.")
        elif rounding.come_in_batches(times):
            yield Finding(
                "spacing",
                f"The {len(times):,} events have only {len(np.unique(times)):,} different times.",
                "They come in clusters, so the bands are too narrow.",
                "If rows that share a time are one event, read them with repeated='once'.",
            )
        else:
            advice = "If they trigger each other, use the model self_exciting."
            if self.fit.curve.looks_back:
                advice = "Try the other kernel=, or a background= that varies."
            sentence = f"The events come in tighter clusters than the model allows: {shares}"
            yield Finding("spacing", sentence, "The bands are too narrow.", advice, clustered=True)

    def _pairs(self) -> Iterator[Finding]:
        if self.residuals.pairs is None:
            return
        ratio, radius, p_value = self.residuals.pairs.departure()
        self.figures["pair correlation, at its most unusual"] = ratio, p_value
        if p_value < self.level and _is_notable(ratio):
            reach = f"{words.number(radius)} {self.events.unit or ''}".rstrip()
            yield Finding(
                "pairs",
                f"At distances of about {reach}, there are {ratio:.2g} times as many pairs of "
                "points as the fit predicts.",
                "They cluster more tightly than the map shows."
                if ratio > 1
                else "They keep apart.",
                self._for_more_detail() if ratio > 1 else "",
                clustered=ratio > 1,
            )

    def _outlier(self) -> Iterator[Finding]:
        cell, p_value = self.residuals.worst_cell()
        count, mean = self.residuals.observed[cell], self.residuals.held_out.mean[cell]
        self.figures["least expected count in a cell"] = count, p_value
        if p_value < self.level and _is_notable(count / mean):
            place, count = self._counted(cell, cell + 1)
            axis, cells = self.events.axis, self.events.record.cells
            opening = f"{place}:"
            if axis.ndim == 1 and axis.origin is None and self.events.record.breaks is None:
                start, end = cells.lower[cell, 0], cells.upper[cell, 0]
                opening = f"at {words.moment(axis, (start + end) / 2, end - start)}: {place}"
            yield Finding(
                "outlier",
                f"The model misses what happened {opening} the count is {count:,}, where the rest "
                f"of the data suggest {words.number(mean, 2)}.",
            )

    def _cycle(self) -> Iterator[Finding]:
        if self.events.axis.folded:
            return
        period, amplitude, p_value = self.patterns.cycle(self.level)
        self.figures["amplitude of a cycle that is left"] = amplitude, p_value
        if p_value < self.level and amplitude > LEAST_AMPLITUDE:
            name = words.cycle(self.events.axis, period)
            sentence = f"The events have a {name} that the fit does not capture."
            advice = self._for_more_detail(f"Give cycles= the period {period!r}.")
            if period in self.fit.curve.profiles(self.fit.draws(1)):
                sentence, advice = f"The fit misses a part of the {name}.", ""
            yield Finding("cycle", sentence, advice=advice, period=period)

    def _change(self) -> Iterator[Finding]:
        first, stop, ratio, p_value = self.patterns.stretch()
        # The search gives an empty stretch a tiny count, so that its logarithm is finite.
        self.figures["a stretch's events, over those expected"] = round(ratio, 6), p_value
        if p_value < self.level and _is_notable(ratio):
            place, count = self._counted(first, stop)
            mean = self.residuals.held_out.mean[first:stop].sum()
            yield Finding(
                "change",
                f"The rate changes in a way that the fit misses: {place} the count is {count:,}, "
                f"where it expects {words.number(mean)}.",
                advice="" if self.fit.curve.regimes(self.fit.draws(1)) else FOR_A_CHANGE,
            )

    def _autocorrelation(self) -> Iterator[Finding]:
        correlation, p_value = self.patterns.autocorrelation()
        self.figures["autocorrelation of the residuals"] = correlation, p_value
        if p_value < self.level and correlation > LEAST_AUTOCORRELATION:
            yield Finding(
                "autocorrelation",
                f"The counts run in streaks above and below the fit, with an autocorrelation of "
                f"{correlation:.2f}.",
                "The bands are too narrow.",
                self._for_more_detail("Pass noise=True, if the model has none."),
            )

    def _covariate(self) -> Iterator[Finding]:
        if (effect := self.patterns.effect()) is None:
            return
        self.figures["a covariate's effect that is left"] = effect.ratio, effect.p_value
        if effect.p_value < self.level and _is_notable(effect.ratio):
            yield Finding(
                "covariate",
                f"The rate varies with {effect.name} in a way that the fit misses.",
                advice=self._for_more_detail("Add it to the formula, perhaps as a smooth term."),
            )

    def _counted(self, first: int, stop: int) -> tuple[str, int]:
        """Return a run of cells in time, or one cell in space, in words; and its count."""
        axis, record = self.events.axis, self.events.record
        lower, upper = record.cells.lower[first], record.cells.upper[stop - 1]
        if axis.ndim > 1:
            middle = axis.places((lower + upper)[None] / 2)[0]
            return f"around ({', '.join(f'{x:.6g}' for x in middle)})", record.cells.counts[first]
        ends = np.append(lower, upper)
        if record.breaks is None:  # the count is that between the round times which are printed
            parts = 3000 if axis.origin else 100  # the clock's steps are up to 60 times apart
            step = round_step(axis, (upper - lower)[0] / parts, ("1s", "1min", "1h", "1D"))
            edges = round_edges(
                axis,
                step,
                max(ends[0] - np.ptp(ends), 0),
                min(ends[1] + np.ptp(ends), record.length),
            )
            ends = edges[np.abs(edges[:, None] - ends).argmin(axis=0)]
        pieces = Pieces(self.events, np.unique([0, *ends, record.length]))
        k = int(ends[0] > 0)
        return words.stretch(axis, *pieces.recorded[k : k + 2]), int(pieces.counts[k])
