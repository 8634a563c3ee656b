import tracemalloc

import numpy as np
import pytest
from scipy import stats

import pymc_intensity as pmi
from curves import bimodal, decreasing, increasing, logit_normal
from pymc_intensity.events.storage.exposure import midpoints
from pymc_intensity.models.builder import description_of
from support import flat, full, quick

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 20), random_seed=1)
PEAKED = pmi.simulate(lambda t: (0.5 + 900 * (abs(t - 6) < 0.5)) * (t < 10), (0, 20), random_seed=1)
EXAMPLES = {"decreasing": decreasing, "increasing": increasing, "bimodal": bimodal}


def recovery(draws, truth):
    """The mean's relative absolute error, and the share of the truth inside the 95% band."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    inside = (low <= truth) & (truth <= high)
    return np.abs(draws.mean(axis=0) - truth).mean() / truth.mean(), np.average(
        inside, weights=truth
    )


def test_the_defaults_are_section_2_2_s():
    described = description_of(pmi.models.erlang_mixture(EVENTS))
    scale = described.priors["scale"]
    assert stats.lomax.cdf(20, 2, scale=scale.row[2]) == pytest.approx(0.999)
    assert described.settings["components"] == int(20 / scale.row[2] / (2**0.5 - 1)) == 73
    assert described.priors["spacing"].quantile(0.5) == pytest.approx(
        np.log(2) * 20 / EVENTS.n_events, rel=1e-3
    )
    assert described.priors["precision"].quantile(0.5) == pytest.approx(10 * np.log(2), rel=1e-3)


def test_a_short_reach_is_reported():
    with pytest.warns(pmi.FitWarning, match="components × scale is about 5, short of .* 20"):
        pmi.models.erlang_mixture(EVENTS, components=10, scale=0.5)
    with pytest.warns(pmi.FitWarning, match="short of the last event.* must die away"):
        quick(pmi.models.erlang_mixture(PEAKED, components=73))


def test_a_narrow_peak_gets_more_components_that_reach_the_last_event():
    with pytest.warns(pmi.FitWarning, match="cannot follow"):
        fit = quick(pmi.models.erlang_mixture(PEAKED))
    assert fit.posterior.sizes["component"] == 400
    assert 400 * fit.posterior["scale"].min() > PEAKED.times.max()


def test_a_rate_may_die_away_where_the_events_do():
    early = pmi.Events(PEAKED.times[PEAKED.times < 7], (0, 20))
    assert (
        73 * quick(pmi.models.erlang_mixture(early, components=73)).posterior["scale"].median() < 10
    )


@pytest.mark.parametrize(
    ("name", "events"), [("decreasing", 500), ("increasing", 544), ("bimodal", 110)]
)
def test_the_paper_s_examples(name, events):
    data = pmi.simulate(EXAMPLES[name], (0, 20), random_seed=1)
    model = pmi.models.erlang_mixture(data, components=50, scale=pmi.models.lomax(1))
    at = np.linspace(0.5, 19.5, 60)
    error, coverage = recovery(flat(pmi.intensity(quick(model, 300), at)), EXAMPLES[name](at))
    assert error < 3.5 / events**0.5 and coverage > 0.8  # the noise of about 20 independent bins


@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")  # this rate does die away
def test_the_paper_s_logit_normal_example():
    events = pmi.simulate(logit_normal, [(0, 1), (0, 1)], random_seed=1)
    idata = quick(pmi.models.erlang_mixture(events), 100, tune=100)
    curve = pmi.intensity(idata)
    # The components at the far ends are wider than these modes' flanks, which biases the bands
    # there. So the shape and each mode's mass are checked, and not pointwise coverage.
    assert recovery(flat(curve), logit_normal(curve["x"].values, curve["y"].values))[0] < 0.3
    for low, high in [((0, 0.5), (0.5, 1)), ((0.5, 0), (1, 0.5))]:
        x, y = np.meshgrid(
            *(midpoints(np.linspace(a, b, 201)) for a, b in zip(low, high, strict=True))
        )
        draws = pmi.expected_count(idata, low, high)
        assert abs(draws.mean() - logit_normal(x, y).mean() / 4) < 3 * draws.std()


@pytest.mark.slow
def test_the_maples_converge_within_2_gb():
    tracemalloc.start()
    idata = full(pmi.models.erlang_mixture(pmi.datasets.maples()))
    pmi.loo(idata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2e9 and idata.posterior["log_weights"].shape == (4, 1000, 70, 70)
    assert float(pmi.expected_count(idata).mean()) == pytest.approx(514, abs=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 10**5}, "the limit is 1,000"),
        ({"scale": (1, 2)}, "scale has 2 entries"),
        ({"summarise": 3}, "summarise must"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.erlang_mixture(EVENTS, **options)
