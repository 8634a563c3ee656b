"""Register the zoo's models, and store their options as JSON so that a result can rebuild them."""

import datetime as dt
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder, description_of, is_prior
from pymc_intensity.models.gaussian_process.inducing import InducingPoints
from pymc_intensity.models.markov.forms import FORMS, Form
from pymc_intensity.models.panel_prior import PanelPrior
from pymc_intensity.models.part import Part
from pymc_intensity.models.priors import PRIORS, constant_parameters
from pymc_intensity.models.reobserved import attach_to_copy

Build = TypeVar("Build", bound=Callable[..., pm.Model])

ZOO: dict[str, Callable[..., pm.Model]] = {}
"""Every model, by name."""
LOOKING_BACK: set[str] = set()
"""The models whose rate depends on earlier events. LOO cannot rank them, nor can they be a part."""
BASELINES = (
    "gamma_chain",
    "independent_gamma",
    "binned_gp",
    "sparse_gp",
    "erlang_mixture",
    "markov_modulated",
)
"""The models that can be the baseline of recurrent events."""
FOR_SUBJECTS: dict[str, Callable[..., pm.Model]] = {}
"""The models of recurrent events, by name. Unlike those in `ZOO`, they refuse a single series."""


class Variant(NamedTuple):
    """A model with other options, and a quick test of whether they suit some events better."""

    model: str
    options: dict[str, Any]
    is_clearly_better: Callable[[Events], bool]


VARIANTS: dict[str, Variant] = {}
"""By the name of its row, each variant that `fit_all` adds where it is clearly better."""


def zoo_model(build: Build) -> Build:
    """Add a model to `ZOO`, and let its results remember the options that it was built with."""
    ZOO[build.__name__] = _remembering(build)
    return cast(Build, ZOO[build.__name__])


def subject_model(build: Build) -> Build:
    """Do as `zoo_model` does, for a model that goes into `FOR_SUBJECTS`."""
    FOR_SUBJECTS[build.__name__] = _remembering(build)
    return cast(Build, FOR_SUBJECTS[build.__name__])


def _remembering(build: Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    """Wrap a model's function, so that its description holds the options that it was given."""

    @functools.wraps(build)
    def remembering(events: Events, **options: Any) -> pm.Model:
        outer = pm.Model.get_context(error_if_none=False)
        if outer is not None and "events" not in outer.named_vars:
            checks.warn(
                f"{build.__name__} makes a model of its own, and adds nothing to the pm.Model "
                f"around this call. To add to it, write `with {build.__name__}(events):`; to "
                "use its prior in a model of your own, call pymc_intensity.latent."
            )
        with pytensor.config.change_flags(traceback__limit=0):  # or each node walks the stack
            model = build(events, **options)
        try:
            recipe = {name: encode(value) for name, value in options.items()}
        except TypeError:
            recipe = None
        model["events"].tag.intensity_description = replace(description_of(model), recipe=recipe)
        described = description_of(model)
        if (plan := plan_of(model)) is not None and described.why_not_recounted is None:
            rebuild = functools.partial(remembering, **options)
            replace(plan, for_copy=functools.partial(attach_to_copy, rebuild, described)).attach()
        return model

    return remembering


def embedded(
    builder: Builder,
    name: Any,
    seen: Record,
    options: Mapping[str, Any] | None,
    piloted: bool = False,
) -> Part:
    """Build the zoo model `name` as a Poisson rate within the model that `builder` builds."""
    options = dict(options or {})
    if {"overdispersed", "overdispersion"} & set(options):
        raise ValueError(
            f"Overdispersion is an option of {builder.name} itself, not of its {name}."
        )
    if "overdispersed" in inspect.signature(ZOO[name]).parameters:
        options["overdispersed"] = False
    return builder.embed(ZOO[name], seen, options, piloted)


def encode(value: Any) -> Any:
    """Return an option's value in a form that JSON can hold, or raise a TypeError."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return {"duration": pd.Timedelta(value).isoformat()}
    if isinstance(value, dt.date | np.datetime64):
        return {"datetime": pd.Timestamp(value).isoformat()}
    if value is None or isinstance(value, str | bool | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    if prior := PanelPrior.from_option(value):
        return {"panel": prior.text}
    if isinstance(value, Mapping):
        return {"options": {str(name): encode(entry) for name, entry in value.items()}}
    if isinstance(value, Events):
        return encode({"times": value.times, "marks": value.marks})
    if isinstance(value, InducingPoints):
        return encode(value.points)
    if isinstance(value, Form):
        return {
            "form": value.key(),
            "of": {f.name: encode(getattr(value, f.name)) for f in fields(value)},
        }
    if is_prior(value):
        parameters = constant_parameters(value) if value.owner.op.name in PRIORS else None
        if parameters is None:
            raise TypeError("a prior that cannot be written down")
        return {"prior": value.owner.op.name, "of": parameters}
    return [
        encode(entry) for entry in (value.to_numpy() if isinstance(value, pd.DataFrame) else value)
    ]


def decode(value: Any) -> Any:
    """Return the option's value that `encode` was given."""
    if isinstance(value, list):
        return [decode(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "options" in value:
        return {name: decode(entry) for name, entry in value["options"].items()}
    if "panel" in value:
        return PanelPrior(value["panel"])
    if "form" in value:
        return FORMS[value["form"]](**{name: decode(entry) for name, entry in value["of"].items()})
    if "prior" in value:
        return PRIORS[value["prior"]].make(*value["of"])
    return (
        pd.Timestamp(value["datetime"]) if "datetime" in value else pd.Timedelta(value["duration"])
    )
