"""A kernel that is given new counts and exposure is one that was built with them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.events.storage.exposure import Exposure
from pymc_intensity.events.storage.layout import BinLayout
from pymc_intensity.models.builder import ShownEvents
from support import oscillating, quick

TIMES = pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], replicates=3, random_seed=1)
KINDS = {
    "times": TIMES,
    "many": pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], replicates=90, random_seed=1),
    "counts": pmi.Events.from_counts(
        [3, 0, 1, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], replicates=[1, 2, 3, 1, 2, 1], gaps=[(6, 7)]
    ),
    "even counts": pmi.Events.from_counts(
        [3, 0, 1, 9, 14, 7], range(7), exposure=[1, 2, 3, 1, 2, 1]
    ),
    "rounded": pmi.Events(np.floor(TIMES.times * 2) / 2, (0, 10), gaps=[(3, 4.5)]),
    "points": pmi.simulate(lambda x, y: 9 * x, [(1, 3), (-2, 1)], random_seed=1),
}
MODELS = {
    "independent_gamma": {"bins": pm.DiscreteUniform.dist(1, 5)},
    "gamma_chain": {"bins": 3},
    "erlang_mixture": {"components": 20},
    "sparse_gp": {"inducing": 8},
    "markov_modulated": {"forms": [pmi.forms.Constant(), pmi.forms.Line()], "leave_rate": 0.5},
    "epidemic": {},
    "additive": {"cycles": [4.5], "noise": True, "shocks": False},  # which follow the data
    "additive, in the plane": {"trend_options": {"bins": 4}},
    "additive, around a chain": {"cycles": [4.5], "trend": "gamma_chain", "overdispersed": False},
    "additive, around jumps": {"cycles": [4.5], "trend": "markov_modulated"},
    "additive, overdispersed": {"cycles": [4.5], "trend": "gamma_chain", "overdispersed": True},
    "gamma_chain, overdispersed": {"bins": 3, "overdispersed": True},
}
IN_TIME = ["times", "many", "counts", "rounded"]
OTHER_KINDS = {
    "additive, in the plane": ["points"],
    "additive, overdispersed": ["even counts"],
    "gamma_chain, overdispersed": ["even counts"],
    "additive, around a chain": ["times", "even counts"],
    "additive, around jumps": ["times", "even counts"],
    "erlang_mixture": [*IN_TIME, "points"],
    "sparse_gp": [*IN_TIME, "points"],
}


def other_data(record, rng):
    """Some events gone, some counted twice, and another exposure on each piece."""
    positions, old = record.tallies
    counts = rng.binomial(2 * old, 0.4)
    counts[1] = 0
    exposure = record.exposure.values * rng.uniform(0.5, 2, len(record.exposure.values))
    new = replace(record, exposure=Exposure(record.exposure.edges, exposure))
    if record.breaks is None:
        return counts, exposure, replace(new, points=np.repeat(positions, counts, axis=0))
    every = np.histogram(positions[:, 0], record.breaks, weights=counts)[0]
    return counts, exposure, replace(new, counts=every)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(n, k) for n in MODELS for k in OTHER_KINDS.get(n, IN_TIME)],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
@pytest.mark.thorough
def test_the_density_is_that_of_a_kernel_built_with_the_data(name, kind):
    events, rng = KINDS[kind], np.random.default_rng(1)
    counts, exposure, record = other_data(events.record, rng)
    twin = ShownEvents(events, record)  # the same default priors, with the other data
    models = [pmi.models.ZOO[name.split(",")[0]](e, **MODELS[name]) for e in (events, events, twin)]
    point = models[0].initial_point()
    given, old, built = (
        plan_of(m).step(model=m, rng=1, sweeps=2, initial_point=point) for m in models
    )
    for _ in range(3):  # so that there is something cached
        point, _ = given.step(point)
    given.kernel.set_data(np.ones_like(counts), 3 * exposure)
    given.kernel.set_data(counts, exposure)
    values = []
    for _ in range(8):
        values.append([step.kernel.log_density(*given.read(point)) for step in (given, built, old)])
        point, _ = given.step(point)
    with np.errstate(invalid="ignore"):  # the old data may rule a state out
        ours, theirs, before = np.diff(values, axis=0).T
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
    assert np.nanmax(np.abs(ours - before)) > 0.01


@pytest.mark.parametrize("name", ["gamma_chain", "sparse_gp"])
def test_the_gaussian_approximation_follows_the_data(name):
    """An outdated one would leave the chain right, but hardly moving."""
    model = pmi.models.ZOO[name](KINDS["many"], **MODELS[name])
    step, point, record = (
        plan_of(model).step(model=model, rng=1, sweeps=5),
        model.initial_point(),
        KINDS["many"].record,
    )
    for _ in range(100):
        point, _ = step.step(point)
    step.stop_tuning()
    step.kernel.set_data(30 * record.tallies[1], 30 * record.exposure.values)
    rates = []
    for _ in range(50):
        point, (stats,) = step.step(point)
        rates.append(stats["accept_block" if name == "gamma_chain" else "accept_hamiltonian"])
    assert np.mean(rates) > 0.6


def test_bins_take_one_count_for_each_tally():
    layout = BinLayout(pmi.Events([0.1, 0.2, 2.5], (0, 3)).record, np.arange(4.0))
    assert layout.totals(np.array([True, True, True]), np.ones(1))[0].tolist() == [2, 0, 1]
    with pytest.raises(ValueError, match="4 counts for 3 tallies"):
        layout.totals(np.ones(4), np.ones(1))


def with_a_latent_curve(events):
    with pm.Model() as model:
        factor, curve = pm.HalfNormal("factor"), pmi.latent("f", events, "gamma_chain")
        pmi.observe(events, lambda t: curve(t) + factor)
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: pmi.models.gamma_chain(KINDS["even counts"], overdispersed=True),
        lambda: pmi.models.erlang_mixture(KINDS["even counts"], overdispersed=True),
        lambda: pmi.models.additive(TIMES, cycles=[4.5], trend="sparse_gp"),
        lambda: pmi.models.self_exciting(pmi.datasets.coal(), background="markov_modulated"),
        lambda: with_a_latent_curve(TIMES),
    ],
    ids=["chain", "mixture", "trend", "background", "latent"],
)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
@pytest.mark.thorough
def test_a_chain_inherits_no_data_from_the_one_before(build):
    model = build()
    first, second = (quick(model, 5, tune=10, cores=n).posterior["intensity"] for n in (1, 2))
    np.testing.assert_array_equal(first, second)
