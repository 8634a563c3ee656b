"""Curves made of other curves: their sum and their product.

The members read one set of draws, so their variables' names must differ unless they are shared.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, unpacked
from pymc_intensity.models.curve_roles import Draws, Outlook, Profile, Regimes
from pymc_intensity.models.quadrature import Rule


def member_name(k: int, name: str) -> str:
    return f"member_{k}_{name}"


@dataclass(frozen=True, eq=False)
class Composite(Curve):
    """A curve that stores its `members` along with its own fields."""

    members: list[Curve]

    @property
    def has_future(self) -> bool:
        return all(member.has_future for member in self.members)

    @property
    def looks_back(self) -> bool:
        return any(member.looks_back for member in self.members)

    def given(self, events: Events) -> Self:
        return replace(self, members=[member.given(events) for member in self.members])

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (arrays, fields), members = super().pack(), []
        for k, member in enumerate(self.members):
            own, saved = member.pack()
            arrays |= {member_name(k, name): array for name, array in own.items()}
            members.append({"kind": member.kind, "arrays": list(own), "fields": saved})
        return arrays, fields | {"members": members}

    @classmethod
    def unpack(cls, arrays: dict[str, Array], fields: dict[str, Any]) -> Self:
        arrays = dict(arrays)
        members = [
            unpacked(saved, {name: arrays.pop(member_name(k, name)) for name in saved["arrays"]})
            for k, saved in enumerate(fields["members"])
        ]
        return super().unpack(arrays, fields | {"members": members})


@dataclass(frozen=True, eq=False)
class Combination(Composite):
    """It is scored from its rate alone, and has a future if each of its members has one."""

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for member in self.members for name in member.variables))

    @property
    def jumps(self) -> Array | None:
        known = [edges for member in self.members if (edges := member.jumps) is not None]
        return merge_edges(*known, tolerance=0.0) if len(known) == len(self.members) else None

    def is_latent(self, name: str) -> bool:
        return any(member.is_latent(name) for member in self.members)

    def compact(self, name: str, values: Array) -> Array:
        owner = next((member for member in self.members if name in member.variables), None)
        return owner.compact(name, values) if owner else super().compact(name, values)

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        return [text for member in self.members for text in member.cautions(draws, record)]

    def validate(self, draws: Draws, record: Record) -> None:
        for member in self.members:
            member.validate(draws, record)

    @property
    def added(self) -> tuple[str, ...]:
        return tuple(name for member in self.members for name in member.added)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {k: v for member in self.members for k, v in member.derived(draws, record).items()}

    def regimes(self, draws: Draws) -> Regimes | None:
        return next(filter(None, (member.regimes(draws) for member in self.members)), None)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return {k: v for member in self.members for k, v in member.coefficients(draws).items()}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return {k: v for member in self.members for k, v in member.profiles(draws).items()}

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        members, ahead = [], dict(draws)
        for member in self.members:
            member, own = member.projected(draws, outlook, rng)
            members.append(member)
            ahead |= {name: own[name] for name in member.variables}
        return replace(self, members=members), ahead


@dataclass(frozen=True, eq=False)
class Sum(Combination):
    kind = "sum"

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return np.logaddexp.reduce([m.log_intensity(draws, points) for m in self.members])

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        return np.sum([member.integrals(draws, edges) for member in self.members], axis=0)


@dataclass(frozen=True, eq=False)
class Product(Combination):
    """In time. Its integrals are exact if all members but one are constant between `jumps`.

    Otherwise those that are not take a Gauss–Legendre rule with `density` nodes per unit.
    """

    kind = "product"
    density: float = 0.0

    def __post_init__(self) -> None:
        if sum(member.jumps is None for member in self.members) > 1 and not self.density > 0:
            raise ValueError("A product of several smooth curves needs a density of nodes.")

    @property
    def overdispersed(self) -> bool:
        return any(member.overdispersed for member in self.members)

    def overdispersion(self, draws: Draws) -> Array | None:
        return next((m.overdispersion(draws) for m in self.members if m.overdispersed), None)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        """A member that has no parts is the trend."""
        parts: dict[str, Array] = {}
        for member in self.members:
            own = member.factors(draws, points) or {"trend": member.log_intensity(draws, points)}
            parts |= {name: parts.get(name, 0) + logs for name, logs in own.items()}
        return parts

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        return np.sum([member.log_intensity(draws, points) for member in self.members], axis=0)

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        steps = {member: jumps for member in self.members if (jumps := member.jumps) is not None}
        (boxes,), smooth = edges, [member for member in self.members if member not in steps]
        cuts = merge_edges(boxes, *steps.values(), tolerance=0.0)
        middles = midpoints(cuts)
        if len(smooth) > 1:
            rule = Rule.over((cuts,), np.array([self.density]))
            logs = sum(member.log_intensity(draws, rule.nodes) for member in smooth)
            pieces = np.exp(logs) @ rule.matrix
        else:
            pieces = smooth[0].integrals(draws, (cuts,)) if smooth else np.diff(cuts)
        pieces = pieces * np.exp(sum(m.log_intensity(draws, middles[:, None]) for m in steps))
        return pieces @ summing_matrix(
            np.ones(len(middles)), locate(boxes, middles), len(boxes) - 1
        )
