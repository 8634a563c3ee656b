"""Evaluate a Markov-modulated rate from its hidden path, and continue that path into the future.

Equations and sections are those of Gonçalves, Dutra and Silva (2020).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.markov import density
from pymc_intensity.custom_steps.markov.forms import CUSTOM, LINE, PARAMETERS
from pymc_intensity.custom_steps.markov.kernel import FormTable, Formulas
from pymc_intensity.events.describe import plural
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve, value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.curve_values import Regimes
from pymc_intensity.models.markov.forms import FORMS, Form
from pymc_intensity.models.markov.prior import draw_visits, padded

# The most segments that any path may hold, which bounds the memory of a draw.
MAX_CAPACITY = 20_000
# A fit is cautioned once a path fills this share of its capacity. It is a judgement.
CROWDED_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Modulated(Curve):
    """The curve λ(t) = gₖ(t − τ), in a segment of form k that began at τ: Eq. (2).

    `columns[k]` names form k's leaving rate and parameters, each sampled or `fixed`.
    The arrays are those of the kernel's `FormTable`. Without a `capacity`, it is the paths' length.
    """

    kind = "markov_modulated"
    latent, adds = ("path",), ("changes",)
    names: list[str]
    classes: list[str]
    columns: list[list[str]]
    fixed: dict[str, float]
    options: Array
    choices: Array
    initial: Array
    concentration: Array
    transitions: Array
    capacity: int | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        sampled = [name for row in self.columns for name in row if name not in self.fixed]
        return ("path", *sampled, *(["transitions"] if self.concentration.any() else []))

    @property
    def forms(self) -> list[type[Form]]:
        if unknown := set(self.classes) - set(FORMS):
            raise ValueError(f"This fit uses the {min(unknown)}: define or import that form first.")
        return [FORMS[name] for name in self.classes]

    def table(self, capacity: int) -> FormTable:
        """Return the forms as the kernel takes them, for paths of this capacity."""
        formulas = [
            Formulas(form.rate, form.integral, len(form.parameters()))
            if form.code == CUSTOM
            else None
            for form in self.forms
        ]
        kinds, options = np.array([form.code for form in self.forms]), self.options.astype(np.int64)
        tables = self.initial, self.concentration, self.transitions
        return FormTable(kinds, options, self.choices, formulas, *tables, capacity)

    def values(self, draws: Draws) -> Array:
        """Return each form's leaving rate and parameters, by (draw, form, column)."""
        values = np.zeros((len(draws["path"]), len(self.columns), 1 + PARAMETERS))
        for k, row in enumerate(self.columns):
            for j, name in enumerate(row):
                values[:, k, j] = value_of(name, draws, self.fixed)
        return values

    def _along(self, draws: Draws, rows: Array, elapsed: Array, formula: str) -> Array:
        """Return the forms' "rate" or "integral" at `elapsed` times into the paths' `rows`.

        The `rows` are by (draw, n, field), and `elapsed` by (draw, n).
        """
        values, out = self.values(draws), np.zeros(elapsed.shape)
        for k, form in enumerate(self.forms):
            where = np.nonzero(rows[..., 1] == k)
            parameters = [values[where[0], k, 1 + j] for j in range(len(form.parameters()))]
            parameters[0] = rows[..., 2][where] if self.options[k] else parameters[0]
            out[where] = getattr(form, formula)(elapsed[where], *parameters)
        return out

    def _at(self, draws: Draws, times: Array, formula: str) -> tuple[Array, Array]:
        """Return by (draw, time) the segment that holds each time, and its `formula` there."""
        path = draws["path"]
        index = self.regimes(draws).segments(times)
        rows = path[np.arange(len(path))[:, None], index]
        return index, self._along(draws, rows, times - rows[..., 0], formula)

    def log_intensity(self, draws: Draws, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._at(draws, points[:, 0], "rate")[1])

    def integrals(self, draws: Draws, edges: tuple[Array, ...]) -> Array:
        path, (index, partial) = draws["path"], self._at(draws, edges[0], "integral")
        whole = self._along(draws, path[:, :-1], np.diff(path[..., 0]), "integral")
        before = np.take_along_axis(np.pad(whole.cumsum(axis=1), [(0, 0), (1, 0)]), index, axis=1)
        return np.maximum(np.diff(before) + np.diff(partial), 0)

    def cell_terms(self, record: Record) -> tuple[Callable[[Draws], Array], int]:
        record = record.as_exact() if self.summarise else record
        if record.breaks is not None:
            return super().cell_terms(record)
        data, cells = density.MarkovData.of(record, LINE in self.table(1).kinds), record.cells
        ranks = np.append(0.0, np.cumsum(record.count_between(cells.edges[0])))

        def terms(draws: Draws) -> Array:
            paths = np.array(draws["path"], order="C")
            out, chain = np.empty((len(paths), len(ranks) - 1)), self.table(paths.shape[1]).chain()
            density.cell_terms(data, chain, paths, self.values(draws), cells.edges[0], ranks, out)
            return out[:, cells.observed]

        return terms, len(ranks)

    def compact(self, name: str, values: Array) -> Array:
        return values  # a jump may lie next to an event, and the unused rows take no room

    def regimes(self, draws: Draws) -> Regimes:
        times, forms = draws["path"][..., 0], draws["path"][..., 1].astype(int)
        return Regimes(self.names, np.where(forms < 0, np.inf, times), forms)

    def derived(self, draws: Draws, record: Record) -> dict[str, tuple[tuple[str, ...], Array]]:
        return {"changes": ((), np.sum(draws["path"][:, 1:, 1] >= 0, axis=1))}

    def resolution_in_words(self, draws: Draws) -> str:
        return plural(int(np.median(np.sum(draws["path"][..., 1] >= 0, axis=1))), "segment")

    def cautions(self, draws: Draws, record: Record) -> list[str]:
        sizes = np.sum(draws["path"][..., 1] >= 0, axis=1)
        capacity = self.capacity or draws["path"].shape[1]
        if sizes.max() < CROWDED_SHARE * capacity:
            return []
        return [
            f"The path reached {sizes.max()} segments, and its capacity is {capacity}. Longer "
            "paths cannot be drawn, so the fit may have too few changes. Raise capacity=."
        ]

    def continued(
        self, draws: Draws, length: float, until: float, rng: np.random.Generator
    ) -> tuple[Self, Draws]:
        """Return the curve with each path continued to `until`, as in Section 3.3.

        Stays have no memory, so the last one goes on as if it had just begun.
        """
        leaves, paths = self.values(draws)[..., 0], []
        for s, path in enumerate(draws["path"]):
            rows = path[path[:, 1] >= 0]
            table = draws["transitions"][s] if "transitions" in draws else self.transitions
            chain = leaves[s], table, self.options, self.choices, MAX_CAPACITY
            paths.append([*rows, *draw_visits(rng, (length, until), int(rows[-1, 1]), *chain)])
        capacity = max(map(len, paths))
        return self, {**draws, "path": np.array([padded(p, capacity, until) for p in paths])}
