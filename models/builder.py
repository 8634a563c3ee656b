"""This module holds `Builder`, with which every model of the zoo is put together.

A builder adds the hyperparameters and the likelihood to a `pm.Model`. At the end it leaves two tags
on the model's variables: the plan by which PyMC finds the model's step, and the description from
which the workflow makes the result.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.type import RandomType

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions import densities
from pymc_intensity.custom_steps.distributions.negative_binomial import successes_and_chance
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Prior, Tensor
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.overdispersed import OverdispersedKernel
from pymc_intensity.custom_steps.step import KernelStep, Plan
from pymc_intensity.events import Events, checks
from pymc_intensity.events.axis import AXIS_NAMES
from pymc_intensity.events.panels.panel import refuse_panel
from pymc_intensity.events.space.places import places_in_words
from pymc_intensity.events.storage.likelihood import Likelihood
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.description import Description, as_observed
from pymc_intensity.models.distributions import CellEvents, Distribution, TriggeredCellEvents
from pymc_intensity.models.overdispersion import Overdispersed, rough_dispersion
from pymc_intensity.models.part import Part
from pymc_intensity.models.pilots import short_range_noise
from pymc_intensity.models.priors import PRIORS, prior_row, usual_prior

# Beyond so many events, a sum over two points per short interval is quicker than one over all.
MANY_EVENTS = 2000
Size = TypeVar("Size", int, float)


class UnsuitableDataError(ValueError):
    """A model cannot take this kind of events."""


class FitWarning(checks.IntensityWarning):
    """A model's settings keep it from following the data."""


def descriptions_of(model: pm.Model) -> list[Description]:
    """Return a description for each set of events that the model observes."""
    variables = getattr(model, "named_vars", {}).values()
    tagged = {
        v.tag.intensity_description: v for v in variables if "intensity_description" in vars(v.tag)
    }
    if not tagged:
        raise TypeError(
            "model must come from pymc_intensity.models, such as models.gamma_chain(events), or "
            f"hold a call of pymc_intensity.observe, but this {type(model).__name__} does not."
        )
    return [as_observed(described, variable, model) for described, variable in tagged.items()]


def description_of(model: pm.Model) -> Description:
    """Return the description of the first set of events that the model observes."""
    return descriptions_of(model)[0]


def checked_events(events: object, taker: str = "This function") -> Events:
    """Return the events, or raise if they are something else. `taker` names who needs them."""
    refuse_panel(events, taker)
    if not isinstance(events, Events):
        raise TypeError(
            f"events must be Events, not {type(events).__name__}: "
            "pass pymc_intensity.Events(times, window=(start, end))."
        )
    return events


def is_prior(value: object) -> bool:
    """Say whether an option is a PyMC distribution, as opposed to a fixed value."""
    return isinstance(value, pt.TensorVariable)


class ShownEvents(Events):
    """The events that a model's function is given in a refit, or within another model.

    It takes its defaults from the `whole` events, and its likelihood from what is `seen`. With a
    `host`, its variables go to that builder's model, and its rate to `part`. Unless it is
    `piloted`, its default resolution is that of its paper's rule.
    """

    builder: "Builder"
    """The builder that the model's function has made for these events."""
    left_out_subjects: Array | None = None
    """In a refit of recurrent events, marks the subjects that the likelihood lacks."""

    def __init__(
        self, whole: Events, seen: Record, host: "Builder | None" = None, piloted: bool = True
    ) -> None:
        vars(self).update(vars(whole))
        self.whole, self.seen, self.host, self.part = whole, seen, host, Part(seen)
        self.piloted = piloted

    @classmethod
    def _assemble(cls, *parts: Any, **named: Any) -> Any:
        """Make plain `Events` of anything that is derived from these, as by folding."""
        return Events._assemble(*parts, **named)


class Builder:
    """Builds one model: add hyperparameters and variables, `observe` the events, then `finish`.

    Defaults come from `record`, and the likelihood from `seen`, which in a refit lacks some cells.
    """

    def __init__(
        self,
        name: str,
        events: Events,
        dimensions: tuple[int, ...] = (1,),
        cells: int | None = None,
        takes_maps: bool = False,
    ) -> None:
        """Start a model called `name`, which takes events in these numbers of `dimensions`.

        Only a panel gives `cells`, since it has more of them than the events that stand for it.
        Events with places or types are refused, unless the model `takes_maps`.
        """
        if checked_events(events, name).ndim not in dimensions:
            raise UnsuitableDataError(
                f"{name} takes events in {' or '.join(map(str, dimensions))} "
                f"dimension{'s' if dimensions != (1,) else ''}, and these are in {events.ndim}."
            )
        shown = events if isinstance(events, ShownEvents) else ShownEvents(events, events.record)
        if events._places is not None and not (takes_maps or shown.host):
            raise UnsuitableDataError(places_in_words(name))
        if events._types is not None and not (takes_maps or shown.host):
            raise UnsuitableDataError(
                f"{name} cannot take a panel of patterns; the model additive can."
            )
        self.name, self.events, self.record = name, shown.whole, events.record
        self.seen, self.host = shown.seen, shown.host
        shown.builder = self
        self.piloted = shown.piloted and self.record.ndim == 1
        self.chose_resolution = False
        self.part = shown.part if self.host else Part(self.seen)
        self.overdispersion: Hyperparameter | None = None
        self.accounted: list[Tensor] = []
        self.fixed: dict[str, float] = self.host.fixed if self.host else {}
        self.priors: dict[str, Hyperparameter] = self.host.priors if self.host else {}
        coords = {"cell": np.arange(len(self.seen.cells) if cells is None else cells)}
        self.model: pm.Model = self.host.model if self.host else pm.Model(coords=coords, model=None)

    def overdisperse(self, overdispersed: bool, overdispersion: Prior | None) -> None:
        """Check and apply a model's two options for overdispersion. Call it before `observe`.

        The likelihood, the step and the curve then all take the counts as negative binomial.
        """
        if overdispersed not in (True, False):
            raise ValueError(f"overdispersed must be True or False, not {overdispersed!r}.")
        if (overdispersed and not self.record.is_counts) or (
            overdispersion is not None and not overdispersed
        ):
            raise ValueError("Overdispersion needs counts per interval, and overdispersed=True.")
        if overdispersed:
            prior = usual_prior(pm.LogNormal, 0, 2.5) if overdispersion is None else overdispersion
            self.overdispersion = self.hyperparameter("overdispersion", prior)

    @property
    def dispersion(self) -> float:
        """About how many times Poisson's variance a pilot fit should allow the counts."""
        return 1.0 if self.overdispersion is None else rough_dispersion(self.record)

    def resolution(self, usual: Size, pilot: Callable[[float], Size]) -> Size:
        """Return the `usual` resolution, or the one that a `pilot` finds for the counts'
        dispersion.

        Clusters and overdispersion are no detail of the rate, though a fine curve could follow
        them. So a finer one is taken only if it is still called for once they are allowed for.
        """
        if not self.piloted:
            return usual
        by_pilot = pilot(self.dispersion)
        # Twice the excess, since the estimate falls short where clusters differ in size.
        if by_pilot > usual and (noise := 2 * short_range_noise(self.record) - 1) > self.dispersion:
            return by_pilot if pilot(noise) > usual else usual
        return by_pilot

    def embed(
        self,
        build: Callable[..., pm.Model],
        seen: Record,
        options: dict[str, Any],
        piloted: bool = False,
    ) -> Part:
        """Add another model's variables, as if it observed `seen`, but not its likelihood.

        A trend or a background leaves the detail to its host's other parts. Only one that is
        `piloted` takes its default resolution from the events.
        """
        shown = ShownEvents(self.events, seen, self, piloted)
        inspect.unwrap(build)(shown, **options)
        return shown.part

    def hyperparameter(self, name: str, value: object, positive: bool = True) -> Hyperparameter:
        """Add a hyperparameter. A number fixes it, and a PyMC `.dist()` becomes its prior."""
        if not is_prior(value):
            if not (checks.is_number(value) and np.isfinite(value) and (value > 0 or not positive)):
                kind = "positive number" if positive else "number"
                raise ValueError(
                    f"{name} must be a {kind} or a PyMC distribution, "
                    f"such as pm.Exponential.dist(0.1), not {value!r}."
                )
            self.fixed[name] = float(value)
            return Hyperparameter(value=float(value))
        prior = unnamed_prior(name, value)
        if not prior.dtype.startswith("float"):
            raise ValueError(f"{name} needs a continuous prior.")
        row = prior_row(prior)
        if positive and (row[densities.LOWER] < 0 if row else _reaches_below_zero(prior)):
            raise ValueError(f"{name} is positive, but its prior allows negative values.")
        transform = (
            {"default_transform": prior.owner.op.transform}
            if isinstance(prior.owner.op, Distribution)
            else {}
        )
        variable = self.model.register_rv(prior, name, **transform)
        self.priors[name] = Hyperparameter(variable=variable, row=row)
        return self.priors[name]

    def summarising(self, summarise: bool | None, visits_empty_steps: bool = False) -> bool:
        """Decide whether sums over exact times run over two points per short interval instead.

        That is a Gaussian quadrature of the events, whose cost does not grow with their number. By
        default it is used for many events. A model that `visits_empty_steps` of rounded times would
        have a term for each step, so there the steps are counted.
        """
        if summarise not in (None, True, False):
            raise ValueError(f"summarise must be True, False or None, not {summarise!r}.")
        record = self.record
        many = len(record.tallies[0]) > MANY_EVENTS
        if visits_empty_steps and record.step and record.counts is not None:
            many = len(record.counts) > MANY_EVENTS
        if record.breaks is not None:  # only intervals far finer than any model's detail
            fine = np.diff(record.breaks)[record.counts != 0] < record.length / MANY_EVENTS
            many = many and bool(fine.all())
        recounted = self.seen.is_counts and not record.is_counts
        if recounted or (record.breaks is not None and (self.overdispersion or self.host)):
            return False  # each interval's own mean is needed
        possible = record.ndim == 1 and record.n_events > 0 and (many or record.breaks is None)
        return possible and (many if summarise is None else summarise)

    def observe(
        self,
        log_intensity: Callable[[Array], Tensor],
        integrals: Callable[[tuple[Array, ...]], Tensor],
        parts: Likelihood | None = None,
    ) -> None:
        """Add the likelihood of a curve, given as `Curve`'s two methods for one symbolic draw."""
        parts, cells = parts or Likelihood.of(self.seen), len(self.seen.cells)
        masses = integrals(parts.edges) * parts.piece_exposure
        expected = sum_by(masses, parts.piece_cells, cells)
        logs: Any = parts.constant
        if len(parts.points):
            logs += sum_by(
                parts.point_counts * log_intensity(parts.points), parts.point_cells, cells
            )
        if len(parts.span_counts):
            spans = sum_by(masses, parts.piece_spans, len(parts.span_counts))
            logs += sum_by(parts.span_counts * pt.log(spans), parts.span_cells, cells)
        self.part.log_rate = log_intensity
        self.observe_cells(expected, logs - expected)

    def observe_cells(self, expected: Tensor, terms: Tensor, looks_back: bool = False) -> None:
        """Add the likelihood from each cell's expected count and log-likelihood."""
        self.part.expected, self.part.terms, counts = expected, terms, self.seen.cells.counts
        if self.host:
            return
        if self.overdispersion is None:
            variable = (TriggeredCellEvents if looks_back else CellEvents).dist(
                expected, terms, counts
            )
        else:
            n, p = successes_and_chance(expected, self.overdispersion.tensor)
            variable = pm.NegativeBinomial.dist(n=n, p=p, shape=len(counts))
        self.model.register_rv(variable, "events", observed=counts, dims=("cell",))

    def use_step(
        self,
        step: type[KernelStep],
        kernel: Kernel,
        state: list[Tensor],
        hyper: list[Hyperparameter],
    ) -> None:
        """Give `state` and `hyper` to a kernel, which accounts for all terms added so far."""
        self.part.kernel, self.part.state, self.part.hyper = kernel, state, hyper
        self.part.step, self.accounted = step, self.model.basic_RVs

    def finish(self, curve: Curve, **settings: Any) -> pm.Model:
        """Attach the step's plan and the model's description, and return the model.

        `curve` computes the rate from a draw. The result stores it, along with the `settings`.
        """
        part = self.part
        part.curve, kernel, hyper = curve, part.kernel, part.hyper
        if self.host:
            return self.model
        if self.overdispersion is not None and not curve.overdispersed:
            curve, settings = (
                Overdispersed([curve], fixed=self.fixed),
                settings | {"overdispersed": True},
            )
            kernel, hyper = (
                kernel and OverdispersedKernel(part.rate(self.model, self.priors)),
                [*hyper, self.overdispersion],
            )
        if part.step is not None and kernel is not None:
            Plan(self.model, kernel, part.step, part.state, hyper, self.accounted).attach()
        self.model["events"].tag.intensity_description = Description(
            self.name,
            self.events,
            curve,
            self.fixed | settings,
            self.priors,
            self.model.basic_RVs,
            chose_resolution=self.chose_resolution,
        )
        return self.model


def per_axis(name: str, value: Any, defaults: list[Any]) -> dict[str, Any]:
    """Return an option's value for each axis, named `name` in time and `name_x`, … in space."""
    ndim = len(defaults)
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * ndim
    if len(values) != ndim:
        raise ValueError(f"{name} has {len(values)} entries, but the events have {ndim} axes.")
    names = [name] if ndim == 1 else [f"{name}_{axis}" for axis in AXIS_NAMES[:ndim]]
    return {n: d if v is None else v for n, v, d in zip(names, values, defaults, strict=True)}


def sum_by(values: Tensor, groups: Array, size: int) -> Tensor:
    """Sum the symbolic `values` by group, and skip those of group −1."""
    if np.array_equal(groups, np.arange(size)):
        return values
    kept = np.flatnonzero(groups >= 0)
    # PyTensor would walk through a NumPy index in Python, one element at a time.
    return pt.inc_subtensor(pt.zeros(size)[pt.constant(groups[kept])], values[pt.constant(kept)])


def unnamed_prior(name: str, prior: Tensor) -> Tensor:
    """Return a fresh copy of a scalar `.dist()`, so that one object can serve several variables."""
    if prior.owner is None or not hasattr(prior.owner.op, "ndim_supp") or prior.name:
        raise ValueError(
            f"{name} must be an unnamed distribution, made with .dist(), "
            "and not a variable of a model or an expression."
        )
    if prior.ndim:
        raise ValueError(f"{name} takes a prior on one number, but this one has {prior.ndim} axes.")
    if prior.owner.op.name not in PRIORS:
        return change_dist_size(prior, (), expand=True)
    node = prior.owner  # for these, a generator of its own is enough, and is far quicker to give
    inputs = [
        pytensor.shared(np.random.default_rng())
        if isinstance(argument.type, RandomType)
        else argument
        for argument in node.inputs
    ]
    return node.clone_with_new_inputs(inputs).outputs[prior.index]


def _reaches_below_zero(prior: Tensor) -> bool:
    """Say whether a prior has any density at negative values, by trying a range of them."""
    below = -np.logspace(-12, 12, 97)
    return bool(np.isfinite(pm.logp(prior, below).eval(mode="FAST_COMPILE")).any())
