"""Curves made of other curves. This is the one place where hooks are forwarded to members.

`Composite` forwards what needs no draws. `Combination` forwards the rest, for members that read one
set of draws, so their variables' names must differ unless they are shared.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events import Events
from pymc_intensity.events.space.region import refined
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, PreparedCurve, unpacked
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook, Profile, Regimes
from pymc_intensity.models.quadrature import Rule


def member_name(k: int, name: str) -> str:
    """Return the name under which the k-th member's array or variable is stored."""
    return f"member_{k}_{name}"


@dataclass(frozen=True, eq=False)
class Composite(PreparedCurve):
    """A curve that stores its `members` along with its own fields."""

    members: list[Curve]

    def each(self, draws: Draws) -> Iterator[tuple[Curve, Draws]]:
        """Yield each member, with the draws under the names that it uses."""
        return ((member, draws) for member in self.members)

    @property
    def has_future(self) -> bool:
        return all(member.has_future for member in self.members)

    @property
    def looks_back(self) -> bool:
        return any(member.looks_back for member in self.members)

    @property
    def by_subject(self) -> bool:
        return any(member.by_subject for member in self.members)

    @property
    def jumps(self) -> Array | None:
        known = [edges for member in self.members if (edges := member.jumps) is not None]
        return merge_edges(*known, tolerance=0.0) if len(known) == len(self.members) else None

    @property
    def tiles(self) -> tuple[Array, ...] | None:
        known = [edges for member in self.members if (edges := member.tiles) is not None]
        return reduce(refined, known) if len(known) == len(self.members) else None

    def given(self, events: Events) -> Self:
        return replace(self, members=[member.given(events) for member in self.members])

    def unsummarised(self) -> Self:
        members = [member.unsummarised() for member in self.members]
        return replace(self, members=members, summarise=False)

    def is_rough(self, name: str) -> bool:
        return any(member.is_rough(name) for member in self.members)

    def inherited_diagnostics(self) -> dict[str, list[float]]:
        return {k: v for m in self.members for k, v in m.inherited_diagnostics().items()}

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        return [
            text
            for member, its_draws in self.each(draws)
            for text in member.cautions(its_draws, record)
        ]

    def validate(self, draws: Draws, record: Record) -> None:
        for member, its_draws in self.each(draws):
            member.validate(its_draws, record)

    def pack(self) -> tuple[dict[str, Array], dict[str, Any]]:
        (arrays, fields), members = super().pack(), []
        for k, member in enumerate(self.members):
            member_arrays, saved = member.pack()
            arrays |= {member_name(k, name): array for name, array in member_arrays.items()}
            members.append({"kind": member.kind, "arrays": list(member_arrays), "fields": saved})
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
    """A curve whose members all read the same draws.

    It is scored from its rate alone, since its members' closed forms for LOO do not hold for it.
    """

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for member in self.members for name in member.variables))

    @property
    def overdispersed(self) -> bool:
        return any(member.overdispersed for member in self.members)

    def overdispersion(self, draws: Draws) -> Array | None:
        return next((m.overdispersion(draws) for m in self.members if m.overdispersed), None)

    def is_latent(self, name: str) -> bool:
        return any(member.is_latent(name) for member in self.members)

    def compact(self, name: str, values: Array) -> Array:
        owner = next((member for member in self.members if name in member.variables), None)
        return owner.compact(name, values) if owner else super().compact(name, values)

    @property
    def added(self) -> tuple[str, ...]:
        return tuple(name for member in self.members for name in member.added)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {k: v for member in self.members for k, v in member.derived(draws, record).items()}

    def regimes(self, draws: Draws) -> Regimes | None:
        return next(filter(None, (member.regimes(draws) for member in self.members)), None)

    def resolution_in_words(self, draws: Draws) -> str | None:
        return next(filter(None, (m.resolution_in_words(draws) for m in self.members)), None)

    def coefficients(self, draws: Draws) -> dict[str, Array]:
        return {k: v for member in self.members for k, v in member.coefficients(draws).items()}

    def profiles(self, draws: Draws) -> dict[str, Profile]:
        return {k: v for member in self.members for k, v in member.profiles(draws).items()}

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Curve, Draws]:
        members, ahead = [], dict(draws)
        for member in self.members:
            member, member_draws = member.projected(draws, outlook, rng)
            members.append(member)
            ahead |= {name: member_draws[name] for name in member.variables}
        return replace(self, members=members), ahead


@dataclass(frozen=True, eq=False)
class Product(Combination):
    """The product of several curves.

    Its integrals are exact if all members but one are constant between `jumps`. Otherwise the
    smooth members take a Gauss–Legendre rule with `density` nodes per unit of time.
    """

    kind = "product"
    density: float = 0.0

    def __post_init__(self) -> None:
        if sum(member.jumps is None for member in self.members) > 1 and not self.density > 0:
            raise ValueError("A product of several smooth curves needs a density of nodes.")

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        functions = [member.evaluator(points) for member in self.members]
        return lambda draws: reduce(np.add, [function(draws) for function in functions])

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        logs = [member.log_intensity_on_grid(draws, sides) for member in self.members]
        return reduce(np.add, logs)

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        means, variances = zip(*(m.at_events(draws, points) for m in self.members), strict=True)
        return reduce(np.add, means), reduce(np.add, variances)

    def forgetting(self, draws: Draws, record: Record) -> tuple[Array, Array] | None:
        """Add up the members' changes, since their logs add up to the log-rate."""
        by_member = [
            change for member in self.members if (change := member.forgetting(draws, record))
        ]
        if not by_member:
            return None
        changes, variances = zip(*by_member, strict=True)
        return reduce(np.add, changes), reduce(np.add, variances)

    def factors(self, draws: Draws, points: Array) -> dict[str, Array]:
        """Return the members' factors. Beside other members, one that has none counts as the
        trend.
        """
        if len(self.members) == 1:
            return self.members[0].factors(draws, points)
        parts: dict[str, Array] = {}
        for member in self.members:
            factors = member.factors(draws, points) or {
                "trend": member.log_intensity(draws, points)
            }
            parts |= {name: parts.get(name, 0) + logs for name, logs in factors.items()}
        return parts

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        if len(self.members) == 1:
            return self.members[0].cell_means(record)
        return super().cell_means(record)

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        if len(self.members) == 1:
            return self.members[0].integrator(edges)
        steps = {member: jumps for member in self.members if (jumps := member.jumps) is not None}
        (boxes,), smooth = edges, [member for member in self.members if member not in steps]
        cuts = merge_edges(boxes, *steps.values(), tolerance=0.0)
        middles = midpoints(cuts)
        masses = self._masses(smooth, cuts)
        heights = [member.evaluator(middles[:, None]) for member in steps]
        sums = summing_matrix(np.ones(len(middles)), locate(boxes, middles), len(boxes) - 1)
        return lambda d: (masses(d) * np.exp(sum(logs(d) for logs in heights))) @ sums

    def _masses(self, smooth: list[Curve], cuts: Array) -> Callable[[Draws], Array]:
        """Return a function that integrates the `smooth` members' product between `cuts`."""
        if not smooth:
            return lambda draws: np.diff(cuts)
        if len(smooth) == 1:
            return smooth[0].integrator((cuts,))
        rule = Rule.over((cuts,), np.array([self.density]))
        functions = [member.evaluator(rule.nodes) for member in smooth]
        return lambda draws: np.exp(sum(logs(draws) for logs in functions)) @ rule.matrix
