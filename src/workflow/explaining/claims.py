"""The statements of an answer, and their claims: each figure beside that of the raw rows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.models.baselines.count_law import CountLaw
from pymc_intensity.workflow import words
from pymc_intensity.workflow.summaries.pieces import Pieces

# The quantiles that bound a 95% interval.
ENDS = np.array([0.025, 0.975])
COLUMNS = ["topic", "sentence", "start", "end", "estimate", "lower", "upper", "observed"]
Groups: TypeAlias = int | slice | Array | list[int]


@dataclass(frozen=True)
class Claim:
    """One figure with its interval, and its value as `observed` in the raw rows.

    It is about the offsets in `span`, by default the window. In a panel, it may be about one
    `series`.
    """

    estimate: float
    lower: float
    upper: float
    observed: float = np.nan
    span: tuple[float, float] | None = None
    series: str | int | None = None

    @classmethod
    def modelled(cls, draws: Array) -> Self:
        """Return a model's estimate, for which the raw rows have no figure."""
        return cls(float(np.median(draws)), *np.quantile(draws, ENDS).tolist())

    @classmethod
    def counted(cls, count: float, span: tuple[float, float] | None = None) -> Self:
        """Return a fact of the rows, which has no interval."""
        return cls(count, count, count, count, span)

    @classmethod
    def expected(cls, law: CountLaw, span: tuple[float, float]) -> Self:
        """Return the mean and the range of one count that has not been seen."""
        low, high = (float(law.quantile(level)[0]) for level in ENDS)
        return cls(float(law.mean[0]), low, high, span=span)

    @classmethod
    def averaged(cls, observed: float, interval: Array) -> Self:
        """Return an average of the rows, with an interval that is widened to hold it if need be."""
        return cls(observed, min(interval[0], observed), max(interval[1], observed), observed)

    def text(self, after: str = "") -> str:
        return words.interval(self.estimate, self.lower, self.upper, after)


@dataclass(frozen=True)
class Statement:
    """A sentence, and the claims behind its figures, in their order."""

    topic: str
    sentence: str
    claims: Sequence[Claim] = field(default_factory=tuple)


@dataclass(frozen=True, eq=False)
class Totals:
    """The counts and exposures of some groups, whose variance is `dispersion` times Poisson's."""

    counts: Array
    exposure: Array
    dispersion: float = 1.0

    @classmethod
    def of(cls, pieces: Pieces, dispersion: float) -> Self:
        return cls(pieces.counts, pieces.exposure, dispersion)

    @property
    def rates(self) -> Array:
        """Each group's rate, which is NaN where nothing was observed."""
        return self.counts / np.where(self.exposure > 0, self.exposure, np.nan)

    def rate(self, groups: Groups = slice(None)) -> Claim:
        """Return these groups' joint rate, with the interval of Jeffreys's prior."""
        count, exposure = self.counts[groups].sum(), self.exposure[groups].sum()
        ends = stats.gamma.ppf(ENDS, count / self.dispersion + 0.5, scale=self.dispersion)
        return Claim.averaged(count / exposure, ends / exposure)

    def ratio(self, groups: Groups, others: Groups) -> Claim:
        """Return the first groups' rate over that of the others, which must have events."""
        counts = np.array([self.counts[groups].sum(), self.counts[others].sum()])
        scale = self.exposure[others].sum() / self.exposure[groups].sum()
        ends = stats.betaprime.ppf(ENDS, *(counts / self.dispersion + 0.5))
        return Claim.averaged(scale * counts[0] / counts[1], scale * ends)


def claims_table(statements: Sequence[Statement], axis: Axis) -> pd.DataFrame:
    """Return a row for each figure. Points in space have no start or end."""
    pairs = [(statement, claim) for statement in statements for claim in statement.claims]
    rows = [
        (
            statement.topic,
            statement.sentence,
            np.nan,
            np.nan,
            c.estimate,
            c.lower,
            c.upper,
            c.observed,
        )
        for statement, c in pairs
    ]
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:], float))
    if axis.ndim == 1:
        spans = np.reshape([claim.span or (0, axis.lengths[0]) for _, claim in pairs], (-1, 2))
        table["start"], table["end"] = axis.labels(spans[:, 0]), axis.labels(spans[:, 1])
    return table


def as_json(claims: pd.DataFrame) -> str:
    """Write the claims as a JSON list. Datetimes are ISO 8601, and what is missing is null."""
    rows = claims.astype(object).where(claims.notna(), None).to_dict("records")
    return json.dumps(rows, indent=1, ensure_ascii=False, default=pd.Timestamp.isoformat)
