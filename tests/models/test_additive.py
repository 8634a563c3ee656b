"""What the additive model finds, in the user's own terms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, stats

import pymc_intensity as pmi
from pymc_intensity.models import additive
from pymc_intensity.models.builder import description_of
from pymc_intensity.workflow.fit import Fit
from support import flat, full, quick, uncompiled

BELTS = pmi.datasets.seatbelts()
PLAIN = {"trend": None, "noise": False, "cycles": []}
DAYS = pd.date_range("2023-01-01", periods=366)


def daily(log_rate, frame=None, seed=1):
    return pmi.Events.from_counts(
        np.random.default_rng(seed).poisson(np.exp(log_rate)), DAYS, covariates=frame
    )


def assert_within(table, truth):
    assert list(table.index) == list(truth)
    assert (np.abs(table["coefficient"] - list(truth.values())) < 4 * table["sd"]).all()


@pytest.mark.parametrize("overdispersed", [False, True])
def test_without_trend_and_noise_it_is_a_regression(overdispersed):
    frame, exposure = BELTS.covariates, BELTS.record.cells.exposure
    design = np.column_stack([np.ones(192), frame["law"], np.log(frame["price"])])

    def loss(x):
        means, phi = exposure * np.exp(design @ x[:3]), np.exp(x[-1])
        law = stats.nbinom(means / phi, 1 / (1 + phi)) if overdispersed else stats.poisson(means)
        return -law.logpmf(BELTS.counts).sum()

    peak = optimize.minimize(
        loss, [-6.7, -0.4, -0.9, 2][: 3 + overdispersed], method="Nelder-Mead", tol=1e-8
    ).x
    steps = 1e-4 * np.eye(len(peak))
    curvature = [
        [
            loss(peak + a + b) - loss(peak + a - b) - loss(peak - a + b) + loss(peak - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-8)))[:3]
    table = pmi.coefficient_table(
        full(additive(BELTS, covariates="law + log(price)", overdispersed=overdispersed, **PLAIN))
    )
    assert list(table.index) == ["Intercept", "law", "log(price)"]
    assert (np.abs(table["coefficient"] - peak[:3]) < 0.15 * errors).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.06)


def test_categories_interactions_and_holidays():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(
        {"max temp": rng.normal(20, 5, 365), "sky": rng.choice(["dry", "rain", "snow"], 365)}
    )
    temp, rain, snow = frame["max temp"], frame["sky"] == "rain", frame["sky"] == "snow"
    free = DAYS[:-1].isin(
        pd.to_datetime(
            [
                "2023-01-01",
                "2023-04-07",
                "2023-04-10",
                "2023-05-01",
                "2023-05-18",
                "2023-05-29",
                "2023-10-03",
                "2023-12-25",
                "2023-12-26",
            ]
        )
    )
    events = daily(3 + 0.05 * temp - 0.5 * rain + 0.02 * temp * snow - 0.7 * free, frame)
    table = pmi.coefficient_table(
        quick(additive(events, covariates="`max temp` * sky + holidays('DE')", **PLAIN))
    )
    names = [
        "Intercept",
        "max temp",
        "sky[rain]",
        "sky[snow]",
        "max temp:sky[rain]",
        "max temp:sky[snow]",
        "holidays('DE')",
    ]
    assert_within(table, dict(zip(names, [3, 0.05, -0.5, 0, 0, 0.02, -0.7], strict=True)))


def test_a_covariates_unit_and_origin_change_nothing():
    frame = BELTS.covariates
    moved = frame.assign(price=1e6 + 1000 * frame["price"])
    tables = [
        pmi.coefficient_table(
            quick(
                additive(
                    pmi.Events.from_counts(BELTS.counts, BELTS.edges, covariates=f),
                    covariates="law * price",
                    cycles=[],
                ),
                500,
            )
        )
        for f in (frame, moved)
    ]
    ours, theirs = (t.loc[["price", "law:price"], ["coefficient", "sd"]] for t in tables)
    assert (np.abs(ours - 1000 * theirs).div(ours["sd"], axis=0) < 0.25).all(axis=None)


def test_a_smooth_term_and_a_cycle_that_is_not_there():
    x = np.random.default_rng(3).uniform(0, 6, 365)
    idata = quick(additive(daily(4 + 0.6 * np.sin(x), pd.DataFrame({"x": x})), covariates="s(x)"))
    parts = pmi.components(idata).mean(("chain", "draw"))
    misfit = np.log(parts["s(x)"]) - 0.6 * np.sin(parts["s(x)_at"])
    assert misfit.std() < 0.03 and np.abs(np.log(parts["week"])).max() < 0.02
    at = DAYS[[3, 100, 300]]
    np.testing.assert_allclose(
        pmi.components(idata, at).to_dataarray().prod("variable"), pmi.intensity(idata, at)
    )
    assert [ax.get_title("left") for ax in pmi.plot_components(idata)] == [
        "trend",
        "s(x)",
        "week",
        "noise",
    ]


def test_the_day_follows_the_wall_clock_and_differs_on_weekends():
    def rate(t):
        peak = np.where(t.day_of_week > 4, 15, 8)
        return 4 * np.exp(1.5 * np.cos((t.hour + t.minute / 60 - peak) * np.pi / 12))

    window = pd.to_datetime(["2024-03-11", "2024-04-22"]).tz_localize("Europe/Berlin")
    idata = quick(
        additive(pmi.simulate(rate, window, unit="hour", random_seed=1), noise=False), 100
    )
    day = np.log(pmi.components(idata)["day"]).mean(("chain", "draw"))
    assert day["day_group"].values.tolist() == ["weekend() = 0", "weekend() = 1"]
    np.testing.assert_allclose(day.idxmax("day_phase"), [8, 15], atol=0.8)
    ahead = pmi.forecast(idata, "2024-04-23", every="1h", random_seed=1)["expected_counts"].mean(
        ("chain", "draw")
    )
    assert ahead.argmax("interval") in (7, 8)


def test_leaving_out_most_steps_changes_next_to_nothing():
    events = pmi.simulate(lambda t: 0.5 * np.exp(np.cos(2 * np.pi * t)), (0, 2000), random_seed=1)
    fit = Fit.of(quick(additive(events, cycles=[1], noise=False), 50, tune=50))
    assert np.mean(fit.curve.mesh.rule == 0) > 0.7
    thinned, exact = (
        c.cell_terms(events.record)[0](fit.draws()).sum(axis=1)
        for c in (fit.curve, fit.curve.unsummarised())
    )
    assert 0 < np.std(thinned - exact) < 0.1  # which bounds the shift of any mean, in its sd


def test_a_change_point_beneath_a_cycle():
    events = pmi.simulate(
        lambda t: np.where(t < 12.3, 20, 45) * np.exp(np.sin(2 * np.pi * t)), (0, 20), random_seed=1
    )
    idata = quick(additive(events, cycles=[1], trend="markov_modulated"))
    near = np.abs(pmi.change_times(idata) - 12.3) < 0.5
    assert near.any("change").mean() > 0.9
    trend = pmi.components(idata, [5, 17])["trend"].mean(("chain", "draw"))
    np.testing.assert_allclose(trend, [20, 45], rtol=0.2)
    ahead = pmi.forecast(idata, 21, every=0.5, random_seed=1)["expected_counts"].mean(
        ("chain", "draw")
    )
    assert 2.5 < ahead[0] / ahead[1] < 5


@pytest.mark.parametrize("trend", ["field", "gamma_chain"])
def test_the_graph_gives_the_same_log_likelihood(trend):
    model = additive(BELTS, trend=trend)
    idata = quick(model, 3, tune=20)
    slow = pm.stats.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    np.testing.assert_allclose(idata.log_likelihood["events"], slow["events"], atol=1e-7)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_loo_integrates_each_intervals_noise_out(overdispersed):
    fit = Fit.of(quick(additive(BELTS, overdispersed=overdispersed), 2, tune=50, chains=1))
    draws, cell = fit.draws(1), 40
    terms = fit.curve.cell_terms(BELTS.record)[0]
    middles = BELTS.record.cells.lower[:, 0] / 2 + BELTS.record.cells.upper[:, 0] / 2
    covariance = draws["noise_scale"] ** 2 * np.exp(
        -np.abs(middles - middles[:, None]) / draws["noise_time"]
    )
    prior, grid = stats.multivariate_normal(cov=covariance), np.linspace(-0.8, 0.8, 401)
    many = {name: np.repeat(values, len(grid), axis=0) for name, values in draws.items()}
    many["noise"][:, cell] = grid
    weights = np.exp(prior.logpdf(many["noise"]) - prior.logpdf(draws["noise"]))
    exact = np.log(
        integrate.simpson(weights * np.exp(terms(many)[:, cell])) / integrate.simpson(weights)
    )
    assert fit.curve.marginal_terms(draws, BELTS.record, np.array([cell])).item() == pytest.approx(
        exact, abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "speed"}, "needs the covariate 'speed'.* 'law', 'price'"),
        (
            {"covariates": "log(law)"},
            r"log\(law\) is not a finite number everywhere; first at 1969",
        ),
        ({"covariates": "law price"}, "cannot be read"),
        ({"covariates": "n ~ law"}, "must list terms alone"),
        ({"covariates": "law - 1"}, "intercept left in"),
        ({"covariates": "s(law)"}, "at least 5 different numbers"),
        ({"covariates": "holidays('Atlantis')"}, "ISO code"),
        ({"cycles": ["day"]}, "shorter than two of the data's intervals"),
        ({"trend": "wiggly"}, "trend must be"),
        ({"trend_options": {"bins": 3}}, "trend_options are for"),
        ({"priors": {"noise_size": 1}}, "priors has 'noise_size'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        additive(BELTS, **options)


def test_nothing_in_a_formula_or_a_name_runs_as_code(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for formula in (code, f"I({code})", f"eval('{code.replace(chr(39), '')}')", "np.os.getcwd()"):
        with pytest.raises(ValueError, match="A formula cannot use"):
            additive(BELTS, covariates=formula)
    events = daily(
        np.full(365, 2.0), pd.DataFrame({code: np.arange(365) % 3, "$a^$": np.arange(365) % 2})
    )
    pmi.save(quick(additive(events, **PLAIN), 20), tmp_path / "fit.nc")
    idata = pmi.load(tmp_path / "fit.nc")
    assert pmi.coefficients(idata)["term"].values.tolist() == ["Intercept", code, "$a^$"]
    pmi.forecast(idata, "2024-01-05", covariates={code: 1, "$a^$": 0})
    pmi.plot_components(idata)[0].figure.savefig(tmp_path / "plot.png")
    assert not (tmp_path / "ran").exists()


def test_a_column_that_the_data_cannot_show_is_left_out_with_a_warning():
    with pytest.warns(pmi.FitWarning, match=r"effect of I\(2 \* law\)"):
        model = additive(BELTS, covariates="law + I(2 * law)")
    assert description_of(model).settings["cycles"] == ["year"]


@pytest.mark.slow
def test_a_coefficients_interval_covers_under_autocorrelated_noise():
    def slow(rng, carried):
        values = [rng.normal()]
        for fresh in rng.normal(size=149):
            values.append(carried * values[-1] + np.sqrt(1 - carried**2) * fresh)
        return np.array(values)

    rng, covered = np.random.default_rng(1), []
    for seed in range(200):
        x = slow(rng, 0.8)
        counts = rng.poisson(40 * np.exp(0.2 * x + 0.25 * slow(rng, 0.7)))
        events = pmi.Events.from_counts(counts, range(151), covariates={"x": x})
        slopes = flat(
            pmi.coefficients(quick(additive(events), 400, tune=100, chains=1, random_seed=seed))
        )
        covered.append(0.025 < np.mean(slopes < 0.2) < 0.975)
    assert 0.9 <= np.mean(covered) <= 0.98
