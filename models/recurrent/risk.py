"""The factors by which subjects' rates differ from the baseline, as curves that multiply it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.axis import Axis
from pymc_intensity.events.covariates import Covariates
from pymc_intensity.events.storage.exposure import locate, overlaps
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.models.curve import PreparedCurve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Profile
from pymc_intensity.models.log_linear.curve import coefficient_array, in_chunks
from pymc_intensity.models.log_linear.expressions import Sites
from pymc_intensity.models.log_linear.log_rate import LogRate


def sites_of(table: Covariates | None, rows: int, subjects: Array | None = None) -> Sites:
    """Return the rows of a table of covariates as the sites at which a formula is evaluated."""
    axis, edges = Axis((0.0,), (float(rows),), None), np.arange(rows + 1.0)
    return replace(Sites.between(axis, edges, table, np.ones(rows, bool)), subjects=subjects)


@dataclass(frozen=True, eq=False)
class _Factor(PreparedCurve):
    """A positive curve that is constant between its `jumps`."""

    def values(self, draws: Draws) -> Array:
        """Return the curve by (draw, piece)."""
        raise NotImplementedError

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        assert self.jumps is not None
        pieces = locate(self.jumps, points[:, 0])
        return lambda draws: np.log(np.maximum(self.values(draws)[:, pieces], 1e-300))

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        assert self.jumps is not None
        lengths = overlaps(self.jumps, edges[0])
        return lambda draws: self.values(draws) @ lengths


@dataclass(frozen=True, eq=False)
class RelativeRate(_Factor):
    """One subject's rate over the baseline, which is `relative_rate[k]` between the `edges`."""

    kind = "relative_rate"
    latent = ("relative_rate",)
    edges: Array

    @property
    def variables(self) -> tuple[str, ...]:
        return ("relative_rate",)

    @property
    def jumps(self) -> Array:
        return self.edges

    def values(self, draws: Draws) -> Array:
        return draws["relative_rate"]


@dataclass(frozen=True, eq=False)
class MeanRisk(_Factor):
    """The mean of z exp(x · β) over the subjects at risk. Without `has_frailty`, z is 1.

    `log_risk` gives x · β in each spell, and is None without covariates. Where nobody is at risk,
    the mean stays as it last was.
    """

    kind = "mean_risk"
    latent, adds = ("effects", "frailty"), ("coefficients",)
    spells: Spells
    log_risk: LogRate | None
    has_frailty: bool

    @property
    def variables(self) -> tuple[str, ...]:
        names = () if self.log_risk is None else self.log_risk.variables
        return (*names, "frailty") if self.has_frailty else names

    @property
    def jumps(self) -> Array:
        edges = self.spells.edges
        return edges if self.log_risk is not None or self.has_frailty else edges[[0, -1]]

    def log_risks(self, draws: Draws, spells: Array) -> Array:
        """Return x · β in these spells, by (draw, spell)."""
        logs = np.zeros((len(next(iter(draws.values()))), len(spells)))
        return logs if self.log_risk is None else logs + self.log_risk.evaluator(spells)(draws)

    def values(self, draws: Draws) -> Array:
        spells, total = self.spells, len(next(iter(draws.values())))
        if len(self.jumps) < len(spells.edges):
            return np.ones((total, 1))
        at_risk, every = spells.summed(spells.amounts), np.arange(len(spells))
        held = np.maximum.accumulate(np.where(at_risk > 0, np.arange(len(at_risk)), 0))
        held = np.maximum(held, np.argmax(at_risk > 0))
        means: list[Array] = []
        for chunk in in_chunks(draws, len(spells)):
            weights = spells.amounts * np.exp(self.log_risks(chunk, every))
            if self.has_frailty:
                weights *= chunk["frailty"][:, spells.subjects]
            means += [spells.summed(row)[held] for row in weights]
        return np.array(means) / at_risk[held]

    def compact(self, name: str, values: Array) -> Array:
        return values.astype(np.float32) if name == "frailty" else super().compact(name, values)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return {} if self.log_risk is None else self.log_risk.coefficients(draws, False)

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return {} if self.log_risk is None else self.log_risk.profiles(draws)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        return {"subjects": self.log_intensity(draws, points)}

    def derived(self, draws: Draws, record: Any) -> dict[str, tuple[tuple[str, ...], Array]]:
        return coefficient_array(self.coefficients(draws))

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, spells = self.spells.pack()
        terms, log_risk = ({}, None) if self.log_risk is None else self.log_risk.pack()
        fields = {"spells": spells, "log_risk": log_risk, "has_frailty": self.has_frailty}
        return arrays | terms, fields

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        spells = Spells.unpack(arrays, fields["spells"])
        log_risk = fields["log_risk"] and LogRate.unpack(arrays, fields["log_risk"])
        return cls(spells, log_risk, fields["has_frailty"])
