import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from support import flat, quick

WINDOW = pd.to_datetime(["2024-03-28", "2024-04-03"]).tz_localize("Europe/Berlin")
EVENTS = pmi.simulate(2, WINDOW, unit="hour", gaps=[("2024-03-29", "2024-03-30")], random_seed=1)


@pytest.fixture(scope="module")
def dated():
    return quick(pmi.models.gamma_chain(EVENTS))


@pytest.fixture(scope="module")
def folded():
    return quick(pmi.models.gamma_chain(EVENTS.fold("1D"), bins=24))


def test_datetimes_stay_datetimes(dated):
    values = pmi.intensity(dated, ["2024-04-01 12:00"])
    assert values.indexes["point"][0] == pd.Timestamp("2024-04-01 12:00", tz="Europe/Berlin")
    assert dated.posterior["grid_time"].dtype.kind == "M"
    assert float(pmi.expected_count(dated, "2024-04-01", "2024-04-02").mean()) == pytest.approx(
        48, rel=0.25
    )


def test_bad_positions(dated):
    with pytest.raises(ValueError, match="at: 1 value is outside the window"):
        pmi.intensity(dated, "2025-01-01")
    with pytest.raises(ValueError, match="lies before start"):
        pmi.expected_count(dated, "2024-04-02", "2024-04-01")


def test_a_phase_in_any_form(folded):
    heights = folded.posterior["heights"].values[..., 8]
    for at in (
        8.5,
        32.5,
        "08:30",
        "8:30",
        pd.Timedelta("8.5h"),
        "2030-07-01 08:30",
        "2030-07-01T06:30Z",
    ):
        np.testing.assert_allclose(pmi.intensity(folded, at).values[..., 0], heights)


def test_counts_across_periods(folded):
    heights = flat(folded.posterior["heights"])
    night = flat(pmi.expected_count(folded, 22, 26))
    np.testing.assert_allclose(night, heights[:, [22, 23, 0, 1]].sum(axis=1))
    short_weekend = flat(pmi.expected_count(folded, "2025-03-29", "2025-03-31"))
    np.testing.assert_allclose(short_weekend, 2 * heights.sum(axis=1) - heights[:, 2])


def test_the_plot_shows_mean_bands_rug_and_gaps(dated):
    _, given = plt.subplots()
    ax = pmi.plot_intensity(dated, ax=given)
    ax.figure.canvas.draw()
    curve, rug = ax.lines
    assert ax is given and len(rug.get_xdata()) == EVENTS.n_events
    np.testing.assert_allclose(
        curve.get_ydata()[::2], flat(dated.posterior["heights"]).mean(axis=0)
    )
    assert ax.get_legend_handles_labels()[1] == [
        "posterior mean",
        "95% band",
        "50% band",
        "not observed",
    ]
    assert "Apr" in [label.get_text() for label in ax.get_xticklabels()]
    assert ax.get_ylabel() == "events per hour"


def test_a_folded_plot_shows_the_clock(folded):
    ax = pmi.plot_intensity(folded)
    assert ax.get_xticklabels()[1].get_text() == "06:00"


def test_labels_stay_text():
    idata = quick(pmi.models.independent_gamma(pmi.Events([1], (0, 2), unit=r"$\nonsense$")), 20)
    ax = pmi.plot_intensity(idata, label="_$^$")
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text().endswith(r"_\$^\$")


def test_prior_against_posterior_and_weights(dated):
    (ax,) = pmi.plot_hyperparameters(dated)
    x, density = ax.lines[0].get_data()
    assert ax.get_xlabel() == "smoothness"
    assert np.trapezoid(density, np.log10(x)) == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="not a mixture"):
        pmi.plot_weights(dated)
    mixture = quick(pmi.models.erlang_mixture(EVENTS), 50)
    means = pmi.plot_weights(mixture).lines[0].get_ydata()
    np.testing.assert_allclose(means, flat(mixture.posterior["weights"]).mean(axis=0))
