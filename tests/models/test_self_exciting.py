"""Events that trigger events, from the likelihood to the forecast."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import cascades
import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.models.triggering.response import Response
from support import flat, full, quick

build = pmi.models.self_exciting
TIMES, MARKS = cascades.etas(0.5, 0.03, 0.02, 1.3, 1.15, 500, 1)
QUAKES = pmi.Events(TIMES, (0, 500), marks=MARKS.round(1))
BURSTS = pmi.Events(cascades.hawkes(1.0, 0.6, 4.0, 400, 1), (0, 400))


@pytest.fixture(scope="module")
def etas():
    return full(build(QUAKES, kernel="omori"))


@pytest.fixture(scope="module")
def hawkes():
    return full(build(BURSTS))


def elpd(scored):
    return float(_compat.elpd_parts(scored)[0].sum())


def at_draws(idata, *names):
    return zip(*(flat(idata.posterior[name]) for name in names), strict=True)


@pytest.mark.parametrize(("power", "error"), [(0.3, 1e-5), (0.95, 1e-6), (1.5, 1e-6), (3, 2e-5)])
def test_the_sum_of_exponentials_is_omori_s_law(power, error):
    response, lags = (
        Response(True, 1e3, 1e3, 1e-6, np.zeros(0)),
        np.append(0, np.geomspace(1e-9, 1e3, 500)),
    )
    for offset in (1e-6, 0.013, 40.0):
        ours = np.exp(-np.outer(lags, response.rates)) @ response.unit_heights(offset, power)
        np.testing.assert_allclose(ours, (1 + lags / offset) ** -power, rtol=error)


def test_the_likelihood_is_that_of_the_definition_with_ties_and_history():
    times = np.append(TIMES[:200], TIMES[199])
    marks, late = np.append(MARKS[:200], 5.0), times >= 20
    events = pmi.Events(times[late], (20, 400), marks=marks[late])
    history = pmi.Events(times[~late], (0, 20), marks=marks[~late])
    idata = quick(build(events, kernel="omori", history=history, threshold=2.5), 3, chains=1)
    expected = [
        cascades.log_likelihood(
            times,
            k * np.exp(a * (marks - 2.5)),
            (20, 400),
            mu,
            lambda t, c=c, p=p: (t + c) ** -p,
            lambda t, c=c, p=p: cascades.omori_area(t, c, p),
        )
        for mu, k, c, p, a in at_draws(
            idata, "background", "productivity", "offset", "power", "magnitude_weight"
        )
    ]
    np.testing.assert_allclose(
        flat(idata.log_likelihood["events"]).sum(axis=1), expected, atol=1e-4
    )


def test_replicates_are_separate_histories(tmp_path):
    parts, windows = [cascades.hawkes(1, 0.5, 2, end, end) for end in (30, 20)], [(0, 30), (0, 20)]
    table = pd.DataFrame(
        {"t": np.concatenate(parts), "run": np.repeat(["b", "a"], list(map(len, parts)))}
    )
    read = pmi.read_events(
        table, time="t", replicate="run", window=(0, 30), replicates=2, quiet=True
    )
    for events, own in (
        (pmi.Events.from_replicates(parts, windows=windows), windows),
        (read, [(0, 30)] * 2),
    ):
        pmi.save(quick(build(events), 3, chains=1), tmp_path / "fit.nc")
        idata = pmi.load(tmp_path / "fit.nc")
        expected = [
            sum(
                cascades.log_likelihood(
                    times,
                    n + 0 * times,
                    window,
                    mu,
                    lambda t, b=b: b * np.exp(-b * t),
                    lambda t, b=b: -np.expm1(-b * t),
                )
                for times, window in zip(parts, own, strict=True)
            )
            for mu, n, b in at_draws(idata, "background", "branching", "decay")
        ]
        np.testing.assert_allclose(flat(idata.log_likelihood["events"]).sum(axis=1), expected)
        assert pmi.score(idata, pmi.events_of(idata))["joint"] == pytest.approx(
            np.logaddexp.reduce(expected) - np.log(3)
        )
        assert build(pmi.simulate_events(idata, random_seed=1)[0]).free_RVs


def test_the_parameters_are_recovered(etas, hawkes):
    truths = {
        "background": 0.5,
        "productivity": 0.03,
        "offset": 0.02,
        "power": 1.15,
        "magnitude_weight": 1.3,
    }
    for idata, truth in ((etas, truths), (hawkes, {"background": 1, "branching": 0.6, "decay": 4})):
        for name, value in truth.items():
            assert 0.002 < float((idata.posterior[name] < value).mean()) < 0.998, name
        assert pmi.check(idata).ok
    assert "self_exciting" in pmi.check(quick(pmi.models.gamma_chain(BURSTS))).findings["spacing"]


@pytest.mark.thorough
def test_a_power_below_one_is_reached():
    times, marks = cascades.etas(0.1, 0.04, 0.001, 1.0, 0.8, 2000, 1)
    idata = quick(build(pmi.Events(times, (0, 2000), marks=marks), kernel="omori"))
    assert float(idata.posterior["power"].quantile(0.99)) < 0.95


def test_the_parts_add_up(hawkes):
    idata = hawkes.sel(draw=slice(0, 49))
    parts, chances = pmi.components(idata, BURSTS.times), pmi.triggered(idata)
    whole = parts["background"] + parts["triggered"]
    np.testing.assert_allclose(whole, pmi.intensity(idata, BURSTS.times))
    assert chances.dims == ("event",) and chances[0] == 0
    np.testing.assert_allclose(
        chances, (parts["triggered"] / whole).mean(("chain", "draw")), atol=1e-12
    )
    areas = integrate.trapezoid(parts["kernel"], parts["lag"]) / idata.posterior["branching"].values
    assert np.median(areas) == pytest.approx(0.98, abs=0.01)
    labels = [line.get_label() for line in pmi.plot_intensity(idata).lines]
    assert labels[:2] == ["whole rate, given the events before", "background"]
    assert [ax.get_title("left") for ax in pmi.plot_components(idata)] == ["background", "kernel"]


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("gamma_chain", lambda t: 3 * np.exp(np.sin(t / 40))),
        pytest.param("sparse_gp", lambda t: 3 * np.exp(np.sin(t / 40)), marks=pytest.mark.slow),
        ("additive", lambda t: 3 * np.exp(1.5 * np.sin(2 * np.pi * t))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.thorough
def test_a_varying_rate_passes_for_triggering_only_on_a_constant_background(name, rate):
    events = pmi.simulate(rate, (0, 400), random_seed=1)
    options = {"cycles": [1.0]} if name == "additive" else {}
    idata = quick(build(events, background=name, background_options=options))
    assert pmi.branching_ratio(idata)["median"] < 0.05
    assert pmi.branching_ratio(quick(build(events)))["lower"] > 0.3
    assert 0.5 < float(pmi.forecast(idata, 401, random_seed=1)["count"].mean()) < 10


def test_a_forecast_has_the_moments_of_the_process():
    """With m = μ/(1 − n) and κ = β (1 − n), the mean rate returns to m as exp(−κ t)."""
    events = pmi.Events([1.0, 9.0, 9.5, 9.9, 10.0], (0, 10))
    fixed = {"branching": 0.6, "decay": 2.0, "background": pmi.models.scaled_sigmoid(2e-9)}
    idata = quick(build(events, **fixed), 4000)
    idata.posterior["background"].values[:] = 1.5
    ahead = pmi.forecast(idata, 110, every=1, random_seed=1)
    left = 1.5 + 1.2 * np.exp(-2 * (10 - events.times)).sum() - 3.75
    means = 3.75 - left * np.diff(np.exp(-0.8 * np.arange(4))) / 0.8
    for name in ("counts", "expected_counts"):
        np.testing.assert_allclose(flat(ahead[name])[:, :3].mean(axis=0), means, rtol=0.04)
    assert float(ahead["count"].var()) == pytest.approx(100 * 1.5 / 0.4**3, rel=0.07)
    assert float(ahead["intensity"][..., -1].mean()) == pytest.approx(3.75, rel=0.04)
    assert not ahead["capped"].any()


def test_an_explosive_cascade_is_capped_and_reported():
    idata = quick(build(BURSTS, branching=3.0, decay=5.0), 5, chains=1)
    with pytest.warns(pmi.FitWarning, match="In 5 of 5 draws the cascade .* capped"):
        ahead = pmi.forecast(idata, 800, random_seed=1)
    assert (
        ahead["capped"].all() and (ahead["count"] > 10_000).all() and (ahead["count"] < 1e6).all()
    )
    with pytest.warns(pmi.FitWarning, match="capped"):
        assert pmi.simulate_events(idata, random_seed=1)[0].n_events > 10_000


@pytest.mark.filterwarnings("ignore:.*capped")
@pytest.mark.thorough
def test_simulated_catalogues_and_the_chance_of_a_large_event(etas):
    sets = pmi.simulate_events(etas, 200, random_seed=1)
    assert np.median([events.n_events for events in sets]) == pytest.approx(len(TIMES), rel=0.15)
    marks = np.concatenate([events.marks for events in sets])
    assert marks.min() == 3 and marks.mean() == pytest.approx(QUAKES.marks.mean(), abs=0.02)
    ahead = pmi.forecast(etas, 501, random_seed=1)
    any_event = pmi.magnitude_chance(etas, 3.0, 501, random_seed=1)
    assert any_event == pytest.approx(float((ahead["count"] > 0).mean()), abs=0.03)
    # Where magnitudes change no cascade, each of its events is large with one probability.
    alike = quick(build(QUAKES, kernel="omori", magnitude_weight=1e-9), 1000)
    excess = QUAKES.marks.mean() - 3
    share, counts = (
        (excess / (excess + 0.1)) ** 20,
        pmi.forecast(alike, 520, random_seed=1)["count"],
    )
    expected = 1 - float(((1 - share) ** counts).mean())
    assert pmi.magnitude_chance(alike, 5.0, 520, random_seed=1) == pytest.approx(expected, rel=0.05)
    assert pmi.plot_forecast(etas, 550, random_seed=1).get_xlim() == (0, 550)


def test_coarse_rounding_is_warned_of():
    with pytest.warns(pmi.FitWarning, match="rounded too coarsely"):
        quick(build(pmi.Events(np.floor(BURSTS.times), (0, 400))))
    idata = quick(build(pmi.Events(BURSTS.times.round(3), (0, 400))))
    assert pmi.branching_ratio(idata)["median"] == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (pmi.Events.from_counts([1, 2], [0, 1, 2]), "Counts per interval lack"),
        (BURSTS.fold(10), "Folding loses"),
        (pmi.Events([1, 9], (0, 10), gaps=[(4, 5)]), "cannot take gaps"),
        (pmi.Events([1, 9], (0, 10), replicates=2), "whose each event is"),
        (pmi.Events([1, 9], (0, 10), replicates=2, exposure=5), "whose each event is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_events_that_hide_their_history_are_refused(events, message):
    with pytest.raises(pmi.models.UnsuitableDataError, match=message):
        build(events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "power"}, "kernel must be"),
        ({"power": 1.1}, "no option of the exponential"),
        ({"kernel": "omori", "branching": 0.5, "productivity": 1}, "give one of them"),
        ({"kernel": "omori", "threshold": 4}, "below the threshold"),
        ({"kernel": "omori", "history": [-1.0]}, "history needs them too"),
        ({"history": [3.0]}, "after the window's start"),
        ({"background": "self_exciting"}, "another model's name"),
        ({"background_options": {"bins": 3}}, "names a model"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(QUAKES, **options)
