"""This module reads a result into a `Fit`: its events, its curve and its draws.

Everything in the workflow starts here. A result describes itself, so no model is needed.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.custom_steps.numerics.threads import one_blas_thread
from pymc_intensity.events import Events, Panel
from pymc_intensity.events.memory import check_memory
from pymc_intensity.events.panels.by_series import text_of
from pymc_intensity.events.panels.panel import place_of
from pymc_intensity.events.panels.patterns import by_type
from pymc_intensity.events.space.region import Region, refined, summed
from pymc_intensity.events.storage import packing
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.events.subjects.conversion import pooled
from pymc_intensity.models.composite import Composite
from pymc_intensity.models.curve import Curve, thinned, unpacked
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.marks import MarkModel
from pymc_intensity.models.special_curves import (
    MovingMap,
    PanelRates,
    SubjectRates,
    Triggering,
    TypeShares,
)
from pymc_intensity.workflow.description import described_in, recipe_in
from pymc_intensity.workflow.progress import with_progress

# The dimensions that a variable of one series does not have to name.
LEADING_DIMS = ("chain", "draw", "series")
# No one array may take more than 8 GiB. A judgement of what a laptop can bear.
MAX_BYTES = 2**33
# Along a polygon's border, a box of a grid of this size counts by its covered share.
BORDER_GRID = 96
# So many numbers are handled at once, few enough to stay in the processor's cache.
CHUNK = 500_000


def check_size(numbers: int, advice: str) -> None:
    """Refuse to make so many numbers, if they are beyond the limit or the free memory."""
    if 8 * numbers > MAX_BYTES:
        raise ValueError(
            f"The result would take {8 * numbers / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:g} GiB. {advice}"
        )
    check_memory(8 * numbers, advice)


def by_chain_and_draw(group: xr.Dataset) -> xr.Dataset:
    """Return the group with any dimension restored that selecting one chain or draw has dropped."""
    dropped = [dim for dim in ("chain", "draw") if dim not in group.dims]
    return group.expand_dims(dropped) if dropped else group


@dataclass(frozen=True, eq=False)
class Fit:
    """A result with the events and the curve that it describes.

    `modified` says that the user's additions may have changed the posterior. In a panel's fit,
    `events` are the total and `curve` is the mean rate.
    """

    result: Result
    name: str
    events: Events
    curve: Curve
    modified: bool
    group: str = "posterior"
    marks: MarkModel | None = None
    recipe: dict[str, Any] | None = None
    threads: int = 1

    @classmethod
    def of(cls, result: Result, group: str = "posterior") -> Self:
        """Read a result of one set of events, and refuse that of a panel."""
        fit = cls.read(result, group)
        if fit.is_panel:
            names = fit.panel_rates.names
            raise ValueError(
                f"This fit is of a panel of {len(names):,} series, and one series is needed here. "
                f"Take it with select, as in select(idata, {names[0]!r})."
            )
        return fit

    @classmethod
    def read(cls, result: Result, group: str = "posterior") -> Self:
        """Read a result of one set of events, or of a panel."""
        return cls.described_by(result, described_in(result), group)

    @classmethod
    def described_by(cls, result: Result, data: xr.Dataset, group: str = "posterior") -> Self:
        """Read the set of events that the description `data` is of."""
        arrays = {name: data[name].values for name in packing.DIMS if name in data}
        events = packing.unpack(arrays, json.loads(data.attrs["intensity_events"]))
        saved = json.loads(data.attrs["intensity_curve"])
        curve = unpacked(saved, {name: data[f"curve_{name}"].values for name in saved["arrays"]})
        if curve.by_subject:
            events = pooled(_spells_in(curve))
        name, modified = data.attrs["intensity_model"], bool(data.attrs["intensity_modified"])
        marks = json.loads(data.attrs["intensity_marks"])
        marks = marks and MarkModel(**marks)
        fit = cls(result, name, events, curve, modified, group, marks, recipe_in(data))
        fit._refuse_lost_subjects()
        return fit._with_its_draws_series()

    def _refuse_lost_subjects(self) -> None:
        """Raise if `idata.sel` has dropped or reordered subjects, as the curve needs them all."""
        samples = _compat.get_group(self.result, self.group)
        if self.spells is None or samples is None or "series" not in samples.coords:
            return
        if not np.array_equal(samples["series"].values.astype(str), self.spells.names.astype(str)):
            raise ValueError(
                "This result no longer has all its subjects in their order. For one subject, use "
                "select(idata, name) on the whole result."
            )

    def _with_its_draws_series(self) -> Self:
        """Return a panel's fit with only the series that `idata.sel` has left in its draws."""
        samples = _compat.get_group(self.result, self.group)
        if not self.is_panel or samples is None:
            return self
        names = self.panel_rates.names
        if "series" not in samples.indexes:
            raise ValueError(
                "This result has lost the names of its series. For one series, use select(idata, "
                "name). For some, give idata.sel(series=...) a list."
            )
        labels = samples.indexes["series"]
        if list(map(text_of, labels)) == list(map(str, names)):
            return self
        if labels.has_duplicates or labels.empty:
            raise ValueError("This result must have each of its series once, and at least one.")
        curve = self.panel_rates.subset([place_of("This result", label, names) for label in labels])
        assert isinstance(curve, PanelRates)
        return replace(self, curve=curve, events=curve.panel.total)

    @property
    def triggering(self) -> Triggering | None:
        """The curve, if earlier events raise its rate."""
        return self.curve if isinstance(self.curve, Triggering) else None

    @property
    def spells(self) -> Spells | None:
        """The spells of the subjects, if this is a fit of recurrent events, or a stack of such."""
        return self.events._spells if self.curve.by_subject else None

    @property
    def n_cells(self) -> int:
        """The number of parts that LOO leaves out in turn: subjects, or parts of the window."""
        return len(self.events.record.cells if self.spells is None else self.spells.names)

    def subject_rates(self, taker: str = "This") -> SubjectRates:
        """Return the curve of a fit of recurrent events, or raise in the name of the `taker`."""
        if not isinstance(self.curve, SubjectRates):
            raise ValueError(
                f"{taker} needs a fit of the model recurrent, and this is of {self.name}."
            )
        return self.curve

    def refuse_subjects(self, taker: str) -> None:
        """Raise for a fit of recurrent events, since the `taker` would treat them as one series."""
        if self.curve.by_subject:
            raise ValueError(
                f"{taker} takes the fit of one series, and this is of many subjects. For one of "
                "them, use select."
            )

    @property
    def has_places(self) -> bool:
        """Whether the curve has a map that changes with time."""
        return isinstance(self.curve, MovingMap)

    @property
    def _on_stacks(self) -> str:
        has_maps = self.events._places is not None or self.events._types is not None
        return " A stack keeps only their total, so use one of its members." * has_maps

    def moving_map(self, taker: str = "This") -> MovingMap:
        """Return the curve of a fit with times and places, or raise in the name of the `taker`."""
        if not isinstance(self.curve, MovingMap):
            raise ValueError(
                f"{taker} needs a fit of additive to events with both times and places."
                + self._on_stacks
            )
        return self.curve

    def type_shares(self, taker: str = "This") -> TypeShares:
        """Return the curve of a fit of points with types, or raise in the name of the `taker`."""
        if not isinstance(self.curve, TypeShares):
            raise ValueError(
                f"{taker} needs a fit of additive to a panel of patterns.{self._on_stacks}"
            )
        return self.curve

    @property
    def is_panel(self) -> bool:
        return isinstance(self.curve, PanelRates)

    @property
    def panel_rates(self) -> PanelRates:
        """The curve of a panel's fit, with all that it offers by series."""
        if not isinstance(self.curve, PanelRates):
            raise TypeError(f"This {self.name} fit is not that of a panel.")
        return self.curve

    def of_series(self, s: int) -> "Fit":
        """Return the fit of the panel's series at index `s`. Its result has only the draws."""
        return self._of_part(*self.panel_rates.one_series(self.draws(), s))

    def of_subject(self, s: int) -> "Fit":
        """Return the fit of the subject at index `s`. Its result has only the draws."""
        return self._of_part(*self.subject_rates("select").one_subject(self.draws(), s))

    def _of_part(self, events: Events, curve: Curve, draws: Draws) -> "Fit":
        known = {name: self.samples[name].dims for name in draws if name in self.samples}
        parts = {
            name: (tuple(str(d) for d in known.get(name, ()) if d not in LEADING_DIMS), values)
            for name, values in draws.items()
        }
        for name in draws.keys() - known.keys():  # which the whole fit does not have
            parts[name] = tuple(f"{name}_{k}" for k in range(draws[name].ndim - 1)), draws[name]
        result = _compat.make_result({self.group: self.dataset(parts)})
        return replace(self, result=result, events=events, curve=curve, recipe=None)

    @property
    def background(self) -> Curve:
        """The curve without whatever earlier events add."""
        return self.triggering.background if self.triggering else self.curve

    @property
    def samples(self) -> xr.Dataset:
        """The group of the result that holds the draws."""
        samples = _compat.get_group(self.result, self.group)
        if samples is None:
            raise ValueError(f"This result has no {self.group} group.")
        return by_chain_and_draw(samples)

    def draws(self, most: int | None = None, names: tuple[str, ...] = ()) -> Draws:
        """Return the curve's variables or `names`, with the chains joined and thinned to `most`."""
        samples, draws = self.samples, {}
        # A curve whose numbers are all fixed still has to know how many draws there are.
        for name in names or self.curve.variables or [str(next(iter(samples)))]:
            if name not in samples:
                raise ValueError(f"The {self.group} lacks {name!r}, which the curve is made of.")
            values = samples.variables[name].transpose("chain", "draw", ...).values
            draws[name] = values.reshape(-1, *values.shape[2:])
        return {
            name: values.astype(float, copy=False) if values.dtype.kind == "f" else values
            for name, values in thinned(draws, most).items()
        }

    def map(
        self,
        function: Callable[[Draws], Array],
        width: int,
        *,
        most: int | None = None,
        progress: str | None = "Evaluating the curve",
    ) -> Array:
        """Apply `function` to all draws, in chunks. It handles about `width` numbers per draw."""
        draws = self.draws(most)
        total = len(next(iter(draws.values())))
        size = max(1, CHUNK // (width + sum(values[0].size for values in draws.values())))

        def part(start: int) -> Array:
            return function({name: values[start : start + size] for name, values in draws.items()})

        first = part(0)
        check_size(total * first[0].size, "Ask for fewer points, or thin the draws.")
        out, starts = np.empty((total, *first.shape[1:])), range(size, total, size)
        out[:size] = first
        with one_blas_thread(), ThreadPoolExecutor(self.threads) as pool:
            parts = (pool.map if self.threads > 1 else map)(part, starts)
            for start in with_progress(starts, progress or "", progress is not None):
                out[start : start + size] = next(parts)
        return out

    def intensity(self, points: Array, **options: Any) -> Array:
        """Return λ at (n, d) offsets, with shape (draws, n)."""
        logs = self.curve.evaluator(points)
        return self.map(lambda draws: np.exp(logs(draws)), len(points), **options)

    def intensity_on_grid(self, sides: tuple[Array, ...], **options: Any) -> Array:
        """Return λ at all combinations of one offset per axis, with shape (draws, *sides)."""
        if len(sides) == 1 and self.curve.looks_back:
            return self.intensity(sides[0][:, None], **options)
        curve, shape = self.curve, [len(side) for side in sides]
        logs = self.map(
            lambda d: curve.log_intensity_on_grid(d, sides), math.prod(shape), **options
        )
        return np.exp(logs, out=logs).reshape(-1, *shape)

    def integrator(
        self, edges: tuple[Array, ...], region: Region | None = None
    ) -> tuple[Callable[[Draws], Array], int]:
        """Return a function for ∫ λ over each box's part in the window, and its numbers per draw.

        A `region` takes the window's place.
        """
        region = region or self.events.record.region
        if region is None or (region is self.events.record.region and region.is_box):
            return self.curve.integrator(edges), math.prod(len(side) - 1 for side in edges)
        even = tuple(np.linspace(side[0], side[-1], BORDER_GRID + 1) for side in edges)
        fine = refined(edges, self.curve.tiles or even)
        shares = region.areas(fine) / np.maximum(np.outer(*map(np.diff, fine)).ravel(), 1e-300)
        whole = self.curve.integrator(fine)
        return lambda draws: summed(whole(draws) * shares, fine, edges), len(shares)

    def integrals(self, edges: tuple[Array, ...], **options: Any) -> Array:
        """Return ∫ λ over each box between `edges`, by (draw, box)."""
        return self.map(*self.integrator(edges), **options)

    def uses(self, covariate: str) -> bool:
        """Say whether any of the curve's terms is made of this covariate."""
        one = self.draws(1)
        profiles = self.curve.profiles(one)
        groups = [group for profile in profiles.values() for group in profile.groups]
        terms = "\n".join([*self.curve.coefficients(one), *profiles, *groups])
        return bool(re.search(rf"(?<!\w){re.escape(covariate)}(?!\w)", terms))

    def labelled(
        self, values: Array, name: str, dims: tuple[str, ...] = (), **coords: Any
    ) -> xr.DataArray:
        """Label values for all draws as (chain, draw, *dims)."""
        index = self._index
        values = values.reshape(*map(len, index.values()), *values.shape[1:])
        return xr.DataArray(values, index | coords, (*index, *dims), name)

    def dataset(self, parts: dict[str, tuple[tuple[str, ...], Array]], **coords: Any) -> xr.Dataset:
        """Label several variables, each given as its further dimensions and its values by draw."""
        index = self._index
        shape = [len(labels) for labels in index.values()]
        variables = {
            name: ((*index, *dims), values.reshape(*shape, *values.shape[1:]))
            for name, (dims, values) in parts.items()
        }
        return xr.Dataset(variables, index | coords)

    @property
    def _index(self) -> dict[str, Any]:
        samples = self.samples
        return {dim: samples[dim].values for dim in ("chain", "draw")}


def _spells_in(curve: Curve) -> Spells:
    if isinstance(curve, SubjectRates):
        return curve.spells
    assert isinstance(curve, Composite)
    return _spells_in(curve.members[0])


def events_of(idata: Result) -> Any:
    """Return the `Events` or the `Panel` to which a result was fitted."""
    fit = Fit.read(idata)
    if fit.spells is not None:
        return Panel._of_spells(fit.spells)
    if fit.events._types is not None:
        return Panel(by_type(fit.events))
    return fit.panel_rates.panel if fit.is_panel else fit.events


def fingerprint(fit: Fit) -> str:
    """Return a hash of some of a fit's draws, which tells it from any other fit."""
    group = fit.group if _compat.get_group(fit.result, fit.group) is not None else "prior"
    digest = hashlib.sha256()
    for values in replace(fit, group=group).draws(4).values():
        digest.update(values.tobytes())
    return digest.hexdigest()
