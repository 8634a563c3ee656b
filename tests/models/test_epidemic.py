import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.custom_steps.epidemic_wave import wave
from pymc_intensity.models import epidemic
from support import flat, full, quick

TRUTH = dict(zip(wave.NAMES, [1300, 10, 97, -4.1, 20, 38, 0.5, 33, 20], strict=True))


def cases(days, step=1, seed=1):
    hyper, edges = np.array([list(TRUTH.values())], dtype=float), np.arange(0.0, days + 1, step)
    counts = draw_counts(
        np.random.default_rng(seed), wave.evaluate(hyper, 0, edges, True), hyper[:, -1]
    )
    return pmi.Events.from_counts(
        counts[0], pd.Timestamp("2020-02-25") + pd.to_timedelta(edges, "D")
    )


@pytest.mark.parametrize("step", [1, 7], ids=["daily", "weekly"])
@pytest.mark.thorough
def test_overdispersed_counts_give_back_their_parameters(step):
    idata = full(epidemic(cases(98, step)))
    for name, value in TRUTH.items():
        low, high = np.quantile(idata.posterior[name], [0.001, 0.999])
        assert low < value < high, name
    assert pmi.change_times(idata).dtype.kind == "M"


@pytest.mark.thorough
def test_poisson_bands_are_narrower_by_the_root_of_the_overdispersion():
    spreads = [
        float(pmi.expected_count(quick(epidemic(cases(98), overdispersed=flag), 400)).std())
        for flag in (True, False)
    ]
    assert spreads[0] / spreads[1] == pytest.approx(21**0.5, rel=0.25)


@pytest.mark.slow
def test_the_forecast_covers_what_came_next():
    """Over ten waves, since the days of one share their fit's error and miss together."""
    covered, dispersions = [], []
    for seed in range(1, 11):
        fit = quick(epidemic(cases(60, seed=seed)), 400)
        ahead = pmi.forecast(fit, "2020-06-02", random_seed=1)
        later = cases(98, seed=seed).counts[60:]
        counts, expected = flat(ahead["counts"]), flat(ahead["expected_counts"])
        low, high = np.quantile(counts, [0.025, 0.975], axis=0)
        covered.append(np.mean((low <= later) & (later <= high)))
        dispersions.append(np.mean((counts - expected) ** 2 / expected))
    assert 0.9 < np.mean(covered) < 0.995
    assert np.mean(dispersions) == pytest.approx(21, rel=0.25)


def test_a_wave_that_has_not_turned_is_reported():
    with pytest.warns(pmi.FitWarning, match="still rising"):
        quick(epidemic(cases(24), overdispersed=False))


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (pmi.datasets.coal(), {"overdispersed": True}, "needs counts"),
        (pmi.datasets.coal().fold(10), {}, "not folded"),
        (cases(30), {"distribution": "cauchy"}, "distribution must be"),
        (cases(30), {"degrees_of_freedom": 1}, "at least 2"),
        (cases(30), {"height": -1}, "height must be a positive"),
    ],
)
def test_bad_options(events, options, message):
    with pytest.raises(ValueError, match=message):
        epidemic(events, **options)
