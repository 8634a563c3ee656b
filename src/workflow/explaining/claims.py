"""Claims: summaries of the whole rate that a reader could compute from the raw rows.

A model's parts are not identified one by one, so no sentence quotes one. The fit gives a claim its
figure and its interval, and both are set against the raw figure before they are printed.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.workflow import words
from pymc_intensity.workflow.checks.count_law import CountLaw
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces

ENDS = np.array([0.025, 0.975])
AGREEMENT = 1.1  # the most by which a fit's figure may differ from the raw one, as a ratio
COLUMNS = ["topic", "sentence", "start", "end", "estimate", "lower", "upper", "observed"]
Groups: TypeAlias = int | slice | Array | list[int]


@dataclass(frozen=True)
class Claim:
    """`span` is in offsets, and by default the window. In a panel, it may be about one `series`."""

    estimate: float
    lower: float
    upper: float
    observed: float = np.nan
    span: tuple[float, float] | None = None
    series: str | int | None = None

    @classmethod
    def modelled(cls, draws: Array) -> Self:
        """One that the raw rows have no figure for."""
        return cls(float(np.median(draws)), *np.quantile(draws, ENDS).tolist())

    @classmethod
    def counted(cls, count: float, span: tuple[float, float] | None = None) -> Self:
        return cls(count, count, count, count, span)

    @classmethod
    def expected(cls, law: CountLaw, span: tuple[float, float]) -> Self:
        """The mean and the range of one count that has not been seen."""
        low, high = (float(law.quantile(level)[0]) for level in ENDS)
        return cls(float(law.mean[0]), low, high, span=span)

    @classmethod
    def checked(cls, draws: Array | None, observed: float, own_interval: Array) -> Self:
        """The fit's figure, if the `observed` one bears it out; or else that, with its interval."""
        if draws is not None and np.isfinite(draws).all():
            claim = cls.modelled(draws)
            is_near = observed / AGREEMENT <= claim.estimate <= observed * AGREEMENT
            if is_near and claim.lower <= observed <= claim.upper:
                return replace(claim, observed=observed)
        low, high = own_interval.tolist()
        return cls(observed, min(low, observed), max(high, observed), observed)

    def text(self, after: str = "") -> str:
        return words.interval(self.estimate, self.lower, self.upper, after)

    @property
    def percent(self) -> str:
        return words.interval(100 * self.estimate, 100 * self.lower, 100 * self.upper, "%")


@dataclass(frozen=True)
class Statement:
    """A sentence, and the claims behind its figures, in their order."""

    topic: str
    sentence: str
    claims: Sequence[Claim] = field(default_factory=tuple)


@dataclass(frozen=True, eq=False)
class Totals:
    """For groups of times or places: their counts, their exposure, and by draw the fit's counts.

    `expected` is None where the fit cannot be summed over the same groups. The counts' variance is
    `dispersion` times Poisson's.
    """

    counts: Array
    exposure: Array
    expected: Array | None
    dispersion: float = 1.0

    @classmethod
    def of(
        cls, fit: Fit | None, pieces: Pieces, groups: Array, size: int, dispersion: float
    ) -> Self:
        """A piece in group −1 is left out."""
        counts, exposure = (
            np.bincount(groups + 1, values, size + 1)[1:]
            for values in (pieces.counts, pieces.exposure)
        )
        expected = None if fit is None else pieces.expected(fit, groups, size)
        return cls(counts, exposure, expected, dispersion)

    @property
    def rates(self) -> Array:
        """NaN where nothing was observed."""
        return self.counts / np.where(self.exposure > 0, self.exposure, np.nan)

    @property
    def fitted(self) -> Array:
        if self.expected is None:
            return self.rates
        return self.expected.mean(axis=0) / np.where(self.exposure > 0, self.exposure, np.nan)

    def _sums(self, groups: Groups) -> tuple[float, float, Array | None]:
        chosen = np.atleast_1d(np.arange(len(self.counts))[groups])
        exposure = float(self.exposure[chosen].sum())
        rates = None if self.expected is None else self.expected[:, chosen].sum(axis=1) / exposure
        return float(self.counts[chosen].sum()), exposure, rates

    def rate(self, groups: Groups = slice(None)) -> Claim:
        count, exposure, rates = self._sums(groups)
        ends = stats.gamma.ppf(ENDS, count / self.dispersion + 0.5, scale=self.dispersion)
        return Claim.checked(rates, count / exposure, ends / exposure)

    def ratio(self, groups: Groups, others: Groups) -> Claim:
        """Of the first groups' rate to that of the others, which have events."""
        (count, exposure, rates), (base, its_exposure, its_rates) = map(
            self._sums, (groups, others)
        )
        shapes = count / self.dispersion + 0.5, base / self.dispersion + 0.5
        ends = stats.betaprime.ppf(ENDS, *shapes) * its_exposure / exposure
        with np.errstate(divide="ignore", invalid="ignore"):
            draws = None if rates is None or its_rates is None else rates / its_rates
        return Claim.checked(draws, count / exposure / (base / its_exposure), ends)


def share(count: float, total: float, draws: Array | None = None) -> Claim:
    return Claim.checked(
        draws, count / total, stats.beta.ppf(ENDS, count + 0.5, total - count + 0.5)
    )


def claims_table(statements: Sequence[Statement], axis: Axis) -> pd.DataFrame:
    """A row for each figure. Points in space have no start or end."""
    pairs = [(statement, claim) for statement in statements for claim in statement.claims]
    rows = [
        (said.topic, said.sentence, np.nan, np.nan, c.estimate, c.lower, c.upper, c.observed)
        for said, c in pairs
    ]
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:], float))
    if axis.ndim == 1:
        spans = np.reshape([claim.span or (0, axis.lengths[0]) for _, claim in pairs], (-1, 2))
        table["start"], table["end"] = axis.labels(spans[:, 0]), axis.labels(spans[:, 1])
    return table


def as_json(claims: pd.DataFrame) -> str:
    """A list with an object for each row. Datetimes are ISO 8601, and what is missing is null."""
    rows = claims.astype(object).where(claims.notna(), None).to_dict("records")
    return json.dumps(rows, indent=1, ensure_ascii=False, default=pd.Timestamp.isoformat)
