import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_intensity as pmi
from pymc_intensity.models.builder import description_of
from support import flat, full, quick

EVENTS = pmi.simulate(lambda t: 2 + t, (0, 10), random_seed=1)


def bins_of(events, **options):
    return description_of(pmi.models.gamma_chain(events, **options)).curve.edges


@pytest.mark.parametrize(
    ("events", "bins"), [(0, 1), (46, 12), (191, 48), (900, 50), (125_000, 250)]
)
def test_default_bins_follow_equation_14_and_then_grow(events, bins):
    assert len(bins_of(pmi.Events(np.linspace(0, 1, events), (0, 1)))) == bins + 1


def test_bins_never_cut_a_count():
    counts = pmi.Events.from_counts(np.ones(10), np.arange(11))
    assert bins_of(counts, bins=3).tolist() == [0, 3, 7, 10]
    with pytest.warns(pmi.IntensityWarning, match="allow only 10"):
        assert len(bins_of(counts, bins=48)) == 11
    with pytest.raises(ValueError, match=r"inside an interval of the counts; the first is 2\.5"):
        bins_of(counts, bins=[0, 2.5, 10])


def test_edges_move_to_the_rounding_steps_and_keep_their_events():
    events = pmi.Events(np.repeat(np.arange(11), 5), (0, 10))
    with pytest.warns(pmi.IntensityWarning, match="1 of the edges in bins moved"):
        assert bins_of(events, bins=[0, 4, 10]).tolist() == [0, 3.5, 10]


def test_a_smaller_alpha_zeta_drifts_upward():
    heights = pmi.models.gamma_chain(EVENTS, bins=50, smoothness=(5, 10), first_shape=2)["heights"]
    drift = np.diff(np.log(pm.draw(heights, 2000, random_seed=1, mode="FAST_COMPILE"))).mean()
    exact = special.digamma(10) - special.digamma(5) - np.log(2)
    assert exact == pytest.approx(0.052, abs=1e-3) and drift == pytest.approx(exact, abs=0.006)


def test_folded_events_join_the_ends_unless_told_otherwise():
    events = pmi.simulate(lambda t: 3 + 2 * np.sin(t * np.pi / 5), (0, 40), random_seed=1).fold(10)

    def correlation(**options):
        heights = flat(
            quick(pmi.models.gamma_chain(events, smoothness=50, **options), 500).posterior[
                "heights"
            ]
        )
        return np.corrcoef(heights[:, 0], heights[:, -1])[0, 1]

    assert correlation() > 0.3 and abs(correlation(periodic=False)) < 0.15


def test_without_data_a_ring_s_smoothness_keeps_its_prior():
    """Only if the ring's normalising constant is in α's update."""
    events = pmi.Events([], (0, 1e-9))
    options = {"smoothness": pm.Gamma.dist(3, 1), "first_shape": 2, "first_rate": 1}
    idata = full(pmi.models.gamma_chain(events, bins=6, periodic=True, **options))
    assert float(idata.posterior["smoothness"].mean()) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    "prior",
    [
        pm.Exponential.dist(0.1),
        pm.Gamma.dist(0.01, 0.1),
        pm.Uniform.dist(0, 100),
        pm.InverseGamma.dist(0.5, 0.5),
    ],
    ids=["exponential", "gamma", "uniform", "levy"],
)
def test_the_paper_s_priors_converge_on_coal(prior):
    idata = full(pmi.models.gamma_chain(pmi.datasets.coal(), smoothness=prior, first_rate=0.1))
    assert 10 < idata.posterior["smoothness"].median() < 70


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothness": -1}, "smoothness must be a positive number or a PyMC distribution"),
        ({"smoothness": pm.Normal.dist(5, 1)}, "allows negative values"),
        ({"smoothness": pm.Laplace.dist(5, 1)}, "allows negative values"),
        ({"smoothness": pm.Poisson.dist(5)}, "continuous prior"),
        ({"smoothness": pm.Exponential.dist([1, 2])}, "prior on one number"),
        ({"smoothness": 2 * pm.Exponential.dist(1)}, "unnamed distribution"),
        ({"smoothness": (1, 2), "periodic": True}, "A ring has no trend"),
        ({"first_rate": 0}, "first_rate must be a positive number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.models.gamma_chain(EVENTS, **options)


def test_unsuitable_events():
    with pytest.raises(pmi.models.UnsuitableDataError, match="these are in 2"):
        pmi.models.gamma_chain(pmi.datasets.maples())
    with pytest.raises(TypeError, match="events must be Events, not list"):
        pmi.models.gamma_chain([1, 2, 3])
