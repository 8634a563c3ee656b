import tracemalloc

import numpy as np
import pytest

import pymc_intensity as pmi
from curves import decay_and_bump as synthetic
from pymc_intensity import _compat
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models import scaled_sigmoid, sparse_gp
from pymc_intensity.models.gaussian_process.covariance import Covariance
from pymc_intensity.models.gaussian_process.evaluation import Expansion
from pymc_intensity.models.gaussian_process.warping import Warp
from pymc_intensity.models.quadrature import Rule
from support import flat, full, quick

COAL = pmi.datasets.coal()


def rush_hours(t):
    return 400 + 3000 * np.exp(-((t - 8.3) ** 2) / 0.5) + 2500 * np.exp(-((t - 17.5) ** 2) / 2)


SYNTHETIC = pmi.simulate(synthetic, (0, 50), random_seed=1)


def paper_priors(longest):
    return {"amplitude": scaled_sigmoid(10), "length_scale": scaled_sigmoid(longest)}


@pytest.mark.parametrize(
    ("events", "longest", "published"), [(SYNTHETIC, 25, [2, 3, 4]), (COAL, 50, [2, 4, 5])]
)
def test_table_2(events, longest, published):
    utility = pmi.inducing_points(events, **paper_priors(longest)).utility
    needed = np.searchsorted(utility, [0.75, 0.9, 0.95]) + 1
    # The paper's utility averages 20 random draws of the prior, so a count may be one off.
    assert needed[-1] == len(utility) and np.abs(needed - published).max() <= 1


def test_the_incremental_utility_is_eq_14():
    chosen = pmi.inducing_points(SYNTHETIC, number=4, length_scale=8, kernel="matern52")
    times, between = SYNTHETIC.times[:, None], Covariance(2, 0).between

    def utility(points):
        cross = between(points[:, None], times, [8])
        inner = between(points[:, None], points[:, None], [8])
        return np.sum(cross * np.linalg.solve(inner, cross)) / len(times)

    assert chosen.utility[4] == pytest.approx(utility(chosen.points), abs=1e-4)
    rivals = [utility(np.append(chosen.points[:3], t)) for t in np.linspace(0.01, 49.99, 200)]
    assert chosen.utility[4] > max(rivals) - 1e-4
    assert len(sparse_gp(SYNTHETIC, inducing=chosen).coords["inducing"]) == 4


def test_a_rule_integrates_each_box():
    edges = np.array([0, 0.001, 1, 4.0]), np.array([0, 2.0, 3])
    rule = Rule.over(edges, np.array([3, 5]))
    values = np.cos(rule.nodes[:, 0]) * np.exp(rule.nodes[:, 1])
    exact = np.outer(np.diff(np.sin(edges[0])), np.diff(np.exp(edges[1]))).ravel()
    np.testing.assert_allclose(values @ rule.matrix, exact, rtol=1e-6)


def test_two_rush_hours_are_followed():
    at = np.linspace(0.2, 23.8, 120)
    draws = flat(
        pmi.intensity(quick(sparse_gp(pmi.simulate(rush_hours, (0, 24), random_seed=1))), at)
    )
    errors = draws.mean(axis=0) - rush_hours(at)
    assert np.abs(errors).mean() < 0.05 * rush_hours(at).mean()
    assert np.mean(np.abs(errors) < 2 * draws.std(axis=0)) > 0.85


def test_too_few_points_and_too_few_nodes_are_reported():
    events = pmi.simulate(rush_hours, (0, 24), random_seed=1)
    with pytest.warns(pmi.FitWarning, match="too short for 8 inducing points"):
        quick(sparse_gp(events, inducing=8, length_scale=1.0))
    with pytest.raises(pmi.RunawayError, match="between the quadrature's nodes"):
        quick(sparse_gp(events, length_scale=1.0, nodes_per_scale=1))
    with pytest.warns(pmi.FitWarning) as caught:
        quick(sparse_gp(events, length_scale=1.0, nodes_per_scale=1.8))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "too short for the quadrature" in messages and "quadrature is too coarse" in messages


@pytest.mark.parametrize("kernel", [None, "matern32"])
def test_folded_curves_join_up(kernel):
    events = pmi.simulate(lambda t: 5 + t % 4, (0, 40), random_seed=1).fold(4)
    ends = flat(pmi.intensity(quick(sparse_gp(events, kernel=kernel or "periodic"), 50), [0, 4]))
    np.testing.assert_allclose(ends[:, 0], ends[:, 1], rtol=1e-6)


def test_moment_matching_agrees_where_it_is_sound():
    options = {"amplitude": 1.2, "length_scale": 18, "inducing": 12}
    exact, matched = (
        quick(sparse_gp(COAL, likelihood=name, **options), 500)
        for name in ("conditional_mean", "moment_matched")
    )
    curves = [flat(idata.posterior["intensity"]) for idata in (exact, matched)]
    assert np.max(np.abs(curves[0].mean(0) - curves[1].mean(0)) / curves[0].std(0)) < 0.2


def test_the_predictive_moments_are_eqs_16_to_19():
    options = {"amplitude": 0.5, "length_scale": 10, "inducing": [10, 25, 40]}
    with pytest.warns(pmi.FitWarning, match="too short"):
        idata = quick(sparse_gp(SYNTHETIC, likelihood="moment_matched", **options))
    cross = np.exp(-((SYNTHETIC.times[:, None] - options["inducing"]) ** 2) / 200)
    weights = cross @ np.linalg.inv(
        np.exp(-(np.subtract.outer(*[options["inducing"]] * 2) ** 2) / 200)
    )
    level, residual = np.log(SYNTHETIC.n_events / 50), 0.25 * (1 - np.sum(weights * cross, axis=1))
    means = level + (flat(idata.posterior["inducing_values"]) - level) @ weights.T + residual
    moments = pmi.log_intensity_at_events(idata)
    np.testing.assert_allclose(moments["mean"], means.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(moments["variance"], residual + means.var(axis=0), atol=1e-4)


@pytest.mark.parametrize(("events", "longest", "points"), [(COAL, 50, 5), (SYNTHETIC, 25, 4)])
def test_a_runaway_gives_no_curve(events, longest, points):
    model = sparse_gp(events, likelihood="moment_matched", inducing=points, **paper_priors(longest))
    with pytest.raises(pmi.RunawayError, match="rewards the variance") as caught:
        quick(model, 50)
    assert caught.value.result.posterior["amplitude"].mean() > 8
    with pytest.raises(ValueError, match="does not describe"):
        pmi.intensity(caught.value.result)


def test_a_space_time_pattern():
    def rate(x, y, t):
        return 100 + 900 * np.exp(-((x - t / 5) ** 2 + (y - 0.5) ** 2) / 0.15)

    events = pmi.simulate(rate, [(0, 1), (0, 1), (0, 5)], random_seed=1)
    idata = quick(sparse_gp(events, inducing=50), 50, tune=100)
    curve = pmi.intensity(idata)
    truth = rate(*(curve[axis].values for axis in "xyz"))
    assert np.abs(flat(curve).mean(axis=0) - truth).mean() < 0.17 * truth.mean()
    assert idata.log_likelihood.sizes["cell"] == 12**3
    assert pmi.plot_map(idata, z=1).get_title("right") == "z = 1"


def test_memory_does_not_grow_with_events_times_points():
    events = pmi.simulate(lambda t: 10 * rush_hours(t), (0, 24), random_seed=1)
    quick(sparse_gp(COAL), 5, tune=5)  # compiles
    tracemalloc.start()
    model = sparse_gp(events)
    quick(model, 20, tune=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * events.n_events * len(model.coords["inducing"])


@pytest.mark.slow
def test_table_3_over_50_draws():
    at, errors = np.linspace(0, 50, 201), []
    for seed in range(50):
        idata = quick(sparse_gp(pmi.simulate(synthetic, (0, 50), random_seed=seed)), 300)
        errors.append(np.abs(flat(pmi.intensity(idata, at)).mean(axis=0) - synthetic(at)).mean())
    assert np.mean(errors) / synthetic(at).mean() <= 0.26


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")  # the canes grow in tiny clumps
def test_the_brambles_converge():
    idata = full(sparse_gp(pmi.datasets.brambles()))
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(823, abs=15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_the_two_gaussian_processes_score_the_maples_alike_and_above_the_mixture():
    names, maples = ("sparse_gp", "binned_gp", "erlang_mixture"), pmi.datasets.maples()
    table = _compat.plain_table(pmi.compare({n: full(pmi.models.ZOO[n](maples)) for n in names}))
    assert (table["elpd"] > 514 * (np.log(514) - 1) + 100).all()  # far above a constant rate
    behind = -table["elpd_diff"] > 2 * table["dse"]  # beyond two, a difference is real
    assert list(table.index[behind]) == ["erlang_mixture"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "kernel must be one of"),
        ({"likelihood": "exact"}, "likelihood must be one of"),
        ({"inducing": 10**4}, "the limit is 500"),
        ({"inducing": [1700.0]}, "inducing: 1 value is outside"),
        ({"length_scale": -1}, "length_scale must be a positive"),
        ({"nodes_per_scale": 1e6}, "quadrature nodes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sparse_gp(COAL, **options)


@pytest.mark.parametrize(("ndim", "period"), [(1, 0), (1, 10), (2, 0), (3, 0)])
@pytest.mark.parametrize("length", [0.3, 2, 40])
def test_the_short_ways_to_the_curve_are_exact(ndim, period, length):
    rng = np.random.default_rng(1)
    hyper = np.column_stack([np.ones(40), length * rng.uniform(1, 2, (40, ndim))])
    given = rng.uniform(0, 10, (20, ndim)), hyper, rng.normal(size=(40, 20))
    expansion = Expansion.of(Covariance(0, period), *given)
    sides = tuple(np.linspace(0, 10, 900 if ndim == 1 else 5 + k) for k in range(ndim))
    short, plain = expansion.on_grid(sides), expansion.plainly(product_points(sides))
    assert 0 < np.abs(short - plain).max() < 1e-10


def peaked(t):
    return 100 + 900 * np.exp(-((t - 7) ** 2) / 0.03)


def test_an_adaptive_length_scale_keeps_a_peak_and_calms_the_rest(tmp_path):
    events, at = pmi.simulate(peaked, (0, 10), random_seed=1), np.linspace(0, 10, 401)
    plain, fit = (quick(pmi.models.sparse_gp(events, adaptive=on)) for on in (False, True))
    rough, calm = (flat(pmi.intensity(f, at)).mean(axis=0) for f in (plain, fit))
    assert np.abs(np.diff(calm[at < 6])).sum() < 0.5 * np.abs(np.diff(rough[at < 6])).sum()
    assert calm.max() == pytest.approx(1000, rel=0.2)
    assert float(pmi.expected_count(fit).mean()) == pytest.approx(events.n_events, rel=0.02)
    pmi.save(fit, tmp_path / "fit.nc", slim=True)
    few = pmi.intensity(pmi.load(tmp_path / "fit.nc"), at[::40])  # too few for a Chebyshev series
    np.testing.assert_allclose(few, pmi.intensity(fit, at)[..., ::40], rtol=1e-6)


def test_the_warp_is_the_same_in_any_unit():
    times = pmi.simulate(peaked, (0, 10), random_seed=1).times
    first, second = (Warp.of(pmi.Events(times * k, (0, 10 * k)).record, 1.0) for k in (1, 3600))
    np.testing.assert_allclose(first.warped, second.warped, rtol=1e-6)


@pytest.mark.parametrize(
    "events",
    [
        pmi.Events([], (0, 1)),
        pmi.Events([0.5] * 30, (0, 1)),
        pmi.Events.from_counts([7], [0, 1]),
        pmi.Events.from_counts([0, 0, 10**6, 3, 0], range(6), gaps=[(3, 3.5)]),
        pmi.simulate(peaked, (0, 10), gaps=[(0, 2), (6.9, 7.3)], random_seed=1),
    ],
    ids=["none", "tied", "one count", "spike", "gaps"],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_awkward_events_get_a_warp(events):
    fit = quick(pmi.models.sparse_gp(events, adaptive=True), 50, tune=100)
    assert np.isfinite(pmi.intensity(fit)).all()


def test_only_a_line_can_be_warped():
    for events in (pmi.datasets.maples(), pmi.datasets.tweets().fold("1D")):
        with pytest.raises(ValueError, match="adaptive=True is for times or counts"):
            pmi.models.sparse_gp(events, adaptive=True)
