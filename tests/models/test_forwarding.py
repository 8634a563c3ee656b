"""A curve that wraps another passes each hook on to it, unless there is a reason not to."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, reduce

import numpy as np
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.axis import Axis
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.composite import Composite, Product
from pymc_intensity.models.curve import CURVES, Curve
from pymc_intensity.models.curve_values import Outlook
from pymc_intensity.models.ensemble import Ensemble
from pymc_intensity.models.overdispersion import Overdispersed
from pymc_intensity.models.recurrent.curve import OneSubject, Recurrent
from pymc_intensity.models.recurrent.risk import MeanRisk, RelativeRate
from support.places import SQUARE, cases_and_controls

EVENTS = pmi.Events([1, 2.5, 7], (0, 10), resolution=0)
SPELLS = pmi.Panel.from_spells({"id": [1, 2], "stop": [7, 10], "event": [1, 0]}, start=None)._spells
# What a simple curve may define in place of a hook, whose default then calls it.
SHORTHANDS = {
    "adds": "added",
    "latent": "is_latent",
    "continued": "projected",
    "no_forecast": "projected",
    "exact_loo": "known_loo",
    "steadied_terms": "marginal_terms",
    "likelihood": "cell_terms",
    "summarise": "cell_terms",
    "log_intensity": "evaluator",
    "integrals": "integrator",
    "unpack": "pack",
}
HOOKS = sorted(
    {name for name in dir(Curve) if not name.startswith("_")} - set(SHORTHANDS) - {"kind"}
)
# A member's own scores are those of its rate alone, with Poisson counts.
SCORES = {"known_loo", "marginal_terms", "cell_terms", "drawn_counts"}
# A sum has no factors, and no member's value is the whole rate's.
OF_PRODUCTS = {"factors", "forgetting", "at_events"}
# In a stack these would be known for some draws only, and its variables are all named anew.
REPORTS = {"added", "derived", "regimes", "coefficients", "profiles", "factors", "forgetting"}
REPORTS |= {"resolution_in_words"}
# A map works these out from its values on its own pixels.
BY_PIXEL = {"cell_means", "integrator", "at_events", "log_intensity_on_grid"}
NOT_PASSED_ON = {
    # Its own rule for what may be rough covers the total's hyperparameters too.
    "space_time": {"known_loo", "drawn_counts", "is_rough"},
    # Its member is a constant, of which only the value is needed.
    "shared_map": SCORES | BY_PIXEL | {"tiles", "factors", "profiles", "coefficients", "is_rough"},
    "by_type": {"known_loo", "drawn_counts", "derived"},
    # A type's rate is not log-linear, so it has no coefficients.
    "one_type": SCORES | BY_PIXEL | {"coefficients", "derived"},
    "sum": SCORES | OF_PRODUCTS | {"cell_means"},
    "product": SCORES,
    "overdispersed": SCORES | {"overdispersed", "overdispersion"},
    # Its cells are the subjects, and each of those has a future of its own.
    "recurrent": SCORES | {"cell_means", "by_subject", "has_future", "projected"},
    # Its baseline has been judged on all the subjects, and serves up to the study's end.
    "one_subject": SCORES | {"cell_means", "cautions", "validate", "factors", "has_future"},
    "ensemble": REPORTS
    | {"known_loo", "marginal_terms", "overdispersed", "is_latent", "inherited_diagnostics"},
    # The triggered rate adds to the background, never stays constant, and always goes on.
    "self_exciting": (SCORES - {"cell_terms"})
    | OF_PRODUCTS
    | {"cell_means", "log_intensity_on_grid", "jumps", "looks_back", "has_future"},
}


@dataclass(frozen=True, eq=False)
class Spy(Curve):
    """A constant rate that notes what it is asked."""

    asked: set = field(default_factory=set)
    kind = "spy"
    variables = ("level",)
    overdispersed = True

    def __getattribute__(self, name):
        if name in HOOKS:
            object.__getattribute__(self, "asked").add(name)
        return object.__getattribute__(self, name)

    def log_intensity(self, draws, points):
        return np.log(draws["level"])[:, None] + 0 * points[:, 0]

    def integrals(self, draws, edges):
        return draws["level"][:, None] * reduce(np.outer, map(np.diff, edges)).ravel()

    def continued(self, draws, length, until, rng):
        return self, draws


@cache
def self_exciting():
    return description_of(pmi.models.self_exciting(EVENTS, branching=0.2, decay=1.0)).curve


@cache
def with_maps(kind):
    """The curve of places, of types, or of a part of those, with draws of its variables."""
    events = pmi.Events([1, 2.5, 7], (0, 10), places=np.ones((3, 2)), region=SQUARE)
    model = pmi.models.additive(
        events if kind == "space_time" else cases_and_controls(9), map_options={"bins": 2}
    )
    curve, events = description_of(model).curve, description_of(model).events
    draws = {
        name: np.ones((2, *(len(model.coords[d]) for d in model.named_vars_to_dims.get(name, ()))))
        for name in curve.variables
    }
    if kind in ("shared_map", "one_type"):
        curve = curve.shared if kind == "shared_map" else curve.one_type(0)
    return curve, events, draws


MAPS = ("space_time", "shared_map", "by_type", "one_type")
WRAPPERS = {
    **{kind: lambda member, k=kind: replace(with_maps(k)[0], members=[member]) for kind in MAPS},
    "product": lambda member: Product([member]),
    "overdispersed": lambda member: Overdispersed([member], fixed={"overdispersion": 1.0}),
    "ensemble": lambda member: Ensemble([member], np.zeros(1), np.zeros(1)),
    "self_exciting": lambda member: replace(self_exciting(), members=[member]),
    "recurrent": lambda member: Recurrent([member, MeanRisk(SPELLS, None, False)]),
    "one_subject": lambda member: OneSubject([member, RelativeRate(SPELLS.edges)], length=10.0),
}


def reaches_the_member(wrap, hook):
    spy = Spy()
    curve, edges = wrap(spy), np.array([10.0, 12.0])
    arguments = {
        "draws": {"level": np.ones(2), "member_0_level": np.ones(2), "member": np.zeros(2, int)}
        | {"relative_rate": np.ones((2, 2))},
        "points": np.ones((3, 1)),
        "sides": (np.ones(3),),
        "edges": edges if hook == "drawn_counts" else (edges - 10,),
        "expected": np.ones((2, 1)),
        "record": EVENTS.record,
        "events": EVENTS,
        "cells": np.arange(2),
        "name": "member_0_level" if isinstance(curve, Ensemble) else "level",
        "values": np.ones(2),
        "outlook": Outlook(Axis((0.0,), (12.0,)), 10.0, edges),
        "rng": np.random.default_rng(1),
    }
    if curve.kind in MAPS:
        _, events, draws = with_maps(curve.kind)
        arguments |= {
            "events": events,
            "record": events.record,
            "draws": arguments["draws"] | draws,
        }
        arguments |= {"points": np.ones((3, events.ndim)), "sides": (np.ones(3),) * events.ndim}
        if hook != "drawn_counts":
            arguments["edges"] *= events.ndim
    spy.asked.clear()
    if inspect.ismethod(found := getattr(curve, hook)):
        with suppress(NotImplementedError):  # as where a curve has no future
            found(*(arguments[name] for name in inspect.signature(found).parameters))
    return hook in spy.asked


def test_every_wrapper_is_tried():
    assert {kind for kind, own in CURVES.items() if issubclass(own, Composite)} == set(WRAPPERS)


@pytest.mark.parametrize("kind", WRAPPERS)
def test_each_hook_is_passed_on(kind):
    kept_back = {hook for hook in HOOKS if not reaches_the_member(WRAPPERS[kind], hook)}
    assert kept_back == NOT_PASSED_ON[kind]


def test_a_forgotten_hook_would_be_seen():
    @dataclass(frozen=True, eq=False)
    class Forgetful(Product):
        cautions = Curve.cautions

    assert not reaches_the_member(lambda member: Forgetful([member]), "cautions")
