"""Formulas, calendars and covariates mean what they say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import pymc_intensity as pmi
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.composite import Product
from pymc_intensity.models.curve import RunawayError
from pymc_intensity.models.log_linear.expressions import Sites, evaluate, text_of
from pymc_intensity.models.log_linear.formula import terms_of
from pymc_intensity.models.triggering.conditional import ConstantRate
from support import quick

GLM = {"trend": None, "cycles": [], "noise": False}
X = np.array([-1.5, 0.5, 2.0])


def values_of(formula, events):
    ((expression,),) = terms_of(formula, [])
    return evaluate(
        expression, Sites.between(events.axis, events.record.breaks, events._covariates)
    )


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("exp(-x**2)", np.exp(-(X**2))),
        ("I(2**-x**2)", 2 ** -(X**2)),
        ("I((-x)**2)", X**2),
        ("I(x / 1e3 + 2.5E-1)", X / 1000 + 0.25),
        ("I(0 < x < 1)", [0, 1, 0]),
        ("{1 - x - 1}", -X),
    ],
)
def test_arithmetic_is_pythons(formula, right):
    events = pmi.Events.from_counts([1, 2, 3], range(4), covariates={"x": X})
    np.testing.assert_allclose(values_of(formula, events), right)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("s(log(b)) + s(a)", "s(log(b)), s(a)"),
        ("log(abs(a)) + log(b)", "log(abs(a)), log(b)"),
        ("(a + I(b > 5)) * c", "a, I(b > 5), c, a:c, I(b > 5):c"),
        ("(a + b + c)**2 - b:a", "a, b, c, a:c, b:c"),
        ("a / (b + c) + a", "a, a:b, a:c"),
    ],
)
def test_operators_multiply_out(formula, terms):
    assert ", ".join(":".join(map(text_of, term)) for term in terms_of(formula, [])) == terms


def test_a_bare_power_is_no_square():
    with pytest.warns(pmi.IntensityWarning, match=r"write I\(x\*\*2\)"):
        terms_of("x**2", [])


def daily(start, end):
    days = pd.date_range(start, end)
    return pmi.Events.from_counts(np.ones(len(days) - 1, int), days), days[:-1]


def test_a_weekend_is_that_of_its_year():
    events, days = daily("2021-12-01", "2022-02-01")
    off = np.where(days.year < 2022, days.day_of_week.isin([4, 5]), days.day_of_week > 4)
    np.testing.assert_array_equal(values_of("weekend('AE')", events), off)


def test_years_without_known_holidays_are_named():
    with pytest.warns(pmi.IntensityWarning, match="holidays of US are known from"):
        values_of("holidays('US')", daily("1700-01-01", "1700-02-01")[0])


def test_a_cycle_that_no_calendar_has_ignores_a_clock_change():
    edges = pd.date_range("2024-03-27", "2024-04-04", freq="15min", tz="UTC")
    hours = (np.arange(len(edges) - 1) + 0.5) / 4
    rate = 20 * np.exp(0.7 * np.sin(2 * np.pi * hours / 2.1))
    counts = np.random.default_rng(1).poisson(rate)
    events = pmi.Events.from_counts(counts, edges.tz_convert("Europe/Berlin"), unit="hour")
    idata = quick(pmi.models.additive(events, **GLM | {"cycles": [2.1]}))
    fitted = pmi.intensity(idata, edges[:-1] + pd.Timedelta("7min")).mean(("chain", "draw"))
    np.testing.assert_allclose(fitted / 4, rate, rtol=0.1)


def test_what_lies_outside_the_window_decides_nothing():
    centres = np.arange(10) + 0.5
    x, y = np.meshgrid(centres, centres, indexing="ij")
    use = np.where(x + y > 13, "bay", np.where(x < 4, "forest", "town"))
    layers = {"use": use, "people": np.where(x + y > 13, 0, 1 + y)}
    rasters = xr.Dataset(
        {k: (("x", "y"), v) for k, v in layers.items()}, {"x": centres, "y": centres}
    )
    land = shapely.Polygon([(0, 0), (10, 0), (0, 10)])
    model = pmi.models.additive(
        pmi.Events([[1, 1], [5, 2]], land, covariates=rasters),
        covariates="use + log(people)",
        trend=None,
    )
    assert list(model.coords["effect"]) == [0, 1, 2]
    assert description_of(model).curve.log_rate.terms[1].labels == ["use[town]", "log(people)"]


def test_nor_does_what_lies_in_a_gap():
    table = {"staff": [2, 0, 3, 4], "state": ["open", "closed", "open", "sale"]}
    events = pmi.Events.from_counts(
        [4, 0, 6, 9], range(5), replicates=[1, 0, 1, 1], covariates=table
    )
    model = pmi.models.additive(events, covariates="log(staff) + state", **GLM)
    assert description_of(model).curve.log_rate.terms[1].labels == ["log(staff)", "state[sale]"]


def regression(seed, ndim):
    rng, centres = np.random.default_rng(seed), np.arange(10) + 0.5
    if ndim == 2:
        z = rng.normal(size=(10, 10))
        points = pmi.simulate(
            lambda x, y: 20 * np.exp(0.5 * z[x.astype(int) % 10, y.astype(int) % 10]),
            [(0, 10)] * 2,
            random_seed=seed,
        ).points
        raster = xr.DataArray(z, {"x": centres, "y": centres}, ("x", "y"), "z")
        return pmi.Events(points, [(0, 10)] * 2, covariates=raster)
    z = rng.normal(size=100)
    return pmi.Events.from_counts(
        rng.poisson(20 * np.exp(0.5 * z)), range(101), covariates={"z": z}
    )


@pytest.mark.parametrize("ndim", [1, 2])
def test_new_events_are_scored_under_their_own_covariates(ndim):
    ours, theirs = (quick(pmi.models.additive(regression(s, ndim), **GLM)) for s in (1, 2))
    right = pmi.score(theirs, regression(2, ndim))["elpd"]
    assert pmi.score(ours, regression(2, ndim))["elpd"] == pytest.approx(right, abs=8)


def test_a_forecast_reads_an_index_of_numbers_and_doubts_a_far_value():
    idata = quick(pmi.models.additive(regression(1, 1), **GLM))

    def total(z):
        return float(pmi.forecast(idata, 110, covariates=z, random_seed=1)["expected_count"].mean())

    rows = pd.DataFrame({"z": [2.0] * 9 + [0.0]}, [*range(0, 90, 10), 100])  # as many as intervals
    assert total(rows) == total(rows[::-1]) == pytest.approx(total({"z": 0}))
    with pytest.warns(pmi.FitWarning, match="has z at 30, and the fit saw it only from"):
        total({"z": 30})


def test_a_wrapped_curve_can_still_run_away():
    @dataclass(frozen=True, eq=False)
    class Runaway(ConstantRate):
        def validate(self, draws, record):
            raise RunawayError

    with pytest.raises(RunawayError):
        Product([ConstantRate({}), Runaway({})], density=1.0).validate({}, None)


def test_a_missed_goal_of_effective_draws_is_said():
    model = pmi.models.additive(regression(1, 1), **GLM)
    with pytest.warns(pmi.ConvergenceWarning, match="short of ess=50000"):
        pmi.sample(model, 1000, ess=50_000, random_seed=1, progressbar=False)


@pytest.mark.parametrize("change", ["one stray", "single precision", "threshold"])
def test_the_chance_of_a_large_event_rests_on_the_magnitudes_own_lattice(change):
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 1000, 1000))
    marks = np.round(2.95 + rng.exponential(1 / np.log(10), 1000), 1)
    b = np.log10(1 + 0.1 / (marks.mean() - 3)) / 0.1
    marks[np.argmax(marks == 3.2)] += 0.01 * (change == "one stray")
    marks = marks.astype("f4") if change == "single precision" else marks
    options = {"threshold": 2.95} if change == "threshold" else {}
    idata = quick(
        pmi.models.self_exciting(
            pmi.Events(times, (0, 1000), marks=marks), kernel="omori", **options
        )
    )
    right = -np.expm1(-1000 * 10 ** (-4 * b))
    assert pmi.magnitude_chance(idata, 7, 2000, random_seed=1) == pytest.approx(right, rel=0.15)
