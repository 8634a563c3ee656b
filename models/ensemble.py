"""The curve of a stack of models, which is a mixture: each draw comes from one member."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.composite import Composite, member_name
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Outlook


@dataclass(frozen=True, eq=False)
class Ensemble(Composite):
    """A mixture of curves, in which the variable `member` says whose each draw is.

    `loo` is the stack's score in each cell or, if a member looks back, in each stretch. `figures`
    has each member's name, its largest R-hat and its smallest ESS.
    """

    kind = "ensemble"
    loo: Array
    pareto_k: Array
    figures: list[tuple[str, float, float]] = field(default_factory=list)

    @property
    def variables(self) -> tuple[str, ...]:
        names = (member_name(k, name) for k, m in enumerate(self.members) for name in m.variables)
        return ("member", *names)

    def is_latent(self, name: str) -> bool:
        return name.startswith("member")

    def _parts(self, draws: Draws, everywhere: bool = False) -> Iterator[tuple[int, Any, Draws]]:
        """Yield each member's index, the mask of its draws, and those draws under its names.

        Every member has values in all draws, and `everywhere` takes them all.
        """
        for k, member in enumerate(self.members):
            chosen = (draws["member"] == k) | everywhere
            if chosen.any():
                yield k, chosen, {n: draws[member_name(k, n)][chosen] for n in member.variables}

    def _gather(self, draws: Draws, values: Callable[[int, Draws], Array]) -> Array:
        """Compute `values` for each member's draws, and put them back in the draws' order."""
        parts = [
            (chosen, values(k, member_draws)) for k, chosen, member_draws in self._parts(draws)
        ]
        out = np.empty((len(draws["member"]), *parts[0][1].shape[1:]))
        for chosen, part in parts:
            out[chosen] = part
        return out

    def _gathering(self, functions: list[Callable[[Draws], Array]]) -> Callable[[Draws], Array]:
        """Join one function for each member into one function of the stack's draws."""
        return lambda draws: self._gather(draws, lambda k, member_draws: functions[k](member_draws))

    def each(self, draws: Draws) -> Iterator[tuple[Curve, Draws]]:
        return (
            (self.members[k], member_draws)
            for k, _, member_draws in self._parts(draws, everywhere=True)
        )

    def evaluator(self, points: Array) -> Callable[[Draws], Array]:
        return self._gathering([member.evaluator(points) for member in self.members])

    def at_events(self, draws: Draws, points: Array) -> tuple[Array, Array]:
        both = self._gather(
            draws,
            lambda k, member_draws: np.stack(self.members[k].at_events(member_draws, points), 1),
        )
        return both[:, 0], both[:, 1]

    def log_intensity_on_grid(self, draws: Draws, sides: tuple[Array, ...]) -> Array:
        return self._gather(
            draws,
            lambda k, member_draws: self.members[k].log_intensity_on_grid(member_draws, sides),
        )

    def integrator(self, edges: tuple[Array, ...]) -> Callable[[Draws], Array]:
        return self._gathering([member.integrator(edges) for member in self.members])

    def cell_means(self, record: Record) -> Callable[[Draws], Array]:
        return self._gathering([member.cell_means(record) for member in self.members])

    def overdispersion(self, draws: Draws) -> Array | None:
        def of_member(k: int, member_draws: Draws) -> Array:
            values = self.members[k].overdispersion(member_draws)
            return np.zeros(len(next(iter(member_draws.values())))) if values is None else values

        values = self._gather(draws, of_member)
        return values if values.any() else None

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        terms, widths = zip(
            *(m.unsummarised().cell_terms(record) for m in self.members), strict=True
        )
        return self._gathering(list(terms)), max(widths)

    def drawn_counts(
        self, draws: Draws, edges: Array, expected: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        counts, capped = np.empty(expected.shape, np.int64), np.empty(len(expected), bool)
        for k, chosen, member_draws in self._parts(draws):
            drawn = self.members[k].drawn_counts(member_draws, edges, expected[chosen], rng)
            counts[chosen], capped[chosen] = drawn
        return counts, capped

    def compact(self, name: str, values: Array) -> Array:
        for k, member in enumerate(self.members):
            if name.startswith(prefix := member_name(k, "")):
                return member.compact(name.removeprefix(prefix), values)
        return values

    def owner(self, draw: Draws) -> tuple[Curve, Draws]:
        """Return the member whose draw this is, and the draw under that member's names."""
        k, _, member_draw = next(self._parts(draw))
        return self.members[k], member_draw

    def inherited_diagnostics(self) -> dict[str, list[float]]:
        return {f"member {name}": [rhat, ess] for name, rhat, ess in self.figures}

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        names = [name for name, *_ in self.figures] or [member.kind for member in self.members]
        return [
            f"In its member {names[k]}: {caution}"
            for k, _, member_draws in self._parts(draws, everywhere=True)
            for caution in self.members[k].cautions(member_draws, record)
        ]

    def known_loo(self, record: Record) -> tuple[Array, Array]:
        return self.loo, self.pareto_k

    def projected(
        self, draws: Draws, outlook: Outlook, rng: np.random.Generator
    ) -> tuple[Self, Draws]:
        members, ahead = [], {"member": draws["member"]}
        for k, _, member_draws in self._parts(draws, everywhere=True):
            try:
                member, member_draws = self.members[k].projected(member_draws, outlook, rng)
            except NotImplementedError as reason:
                raise NotImplementedError(f"Its {self.members[k].kind} cannot. {reason}") from None
            members.append(member)
            ahead |= {member_name(k, name): values for name, values in member_draws.items()}
        return replace(self, members=members), ahead
