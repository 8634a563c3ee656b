"""Short runs of zeros and lumps, on which the draws of a Laplace approximation can run away.

With a wide prior on the level, the posterior expects about as many events as were seen.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.workflow.checks.diagnostics import approximation

RUN = {"random_seed": 1, "progressbar": False, "cores": 1}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_intensity.ConvergenceWarning")


def lumpy_series(seed):
    counts = np.random.default_rng(seed).negative_binomial(0.5, 0.35, 18)
    return pmi.models.additive(pmi.Events.from_counts(counts, range(19)), cycles=12), counts.sum()


def lumpy_panel(seed):
    counts = pd.DataFrame({"part": np.random.default_rng(seed).negative_binomial(0.15, 0.2, 33)})
    panel = pmi.Panel.from_counts(counts, range(34))
    return pmi.models.additive(panel, cycles=12), counts["part"].sum()


def assert_expects_about(idata, n_events):
    assert 0.7 < float(pmi.expected_count(idata).mean()) / n_events < 1.6


@pytest.mark.parametrize("seed", [2, 18, 22])
def test_a_quick_fit_whose_draws_stray_is_mended(seed):
    model, n_events = lumpy_series(seed)
    idata = pmi.sample(model, method="laplace", **RUN)
    assert_expects_about(idata, n_events)
    assert "too sparse" in approximation(idata)


@pytest.mark.parametrize("seed", [23, 27, 129])
def test_the_exact_sampler_does_not_start_at_a_stray_draw(seed):
    model, n_events = lumpy_series(seed)
    assert_expects_about(pmi.sample(model, 50, tune=20, **RUN), n_events)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 10, 24])
def test_a_panel_whose_approximation_strays_is_mended(seed):
    model, n_events = lumpy_panel(seed)
    idata = pmi.sample(model, method="laplace", **RUN)
    assert_expects_about(pmi.select(idata, "part"), n_events)
    assert "brief run" in approximation(idata)
