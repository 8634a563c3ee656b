import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import log_softmax

import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.densities import GAMMA
from pymc_intensity.custom_steps.log_linear.blocks import FixedSpreads
from pymc_intensity.custom_steps.log_linear.places import kernel as places_kernel
from pymc_intensity.custom_steps.log_linear.places.kernel import FieldsKernel
from pymc_intensity.custom_steps.log_linear.places.problem import Fields, PlaceCounts, TypeCounts
from pymc_intensity.custom_steps.log_linear.places.waves import Waves
from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.models import additive
from support import full, quick
from support.places import SMALL, cases_and_controls, drifting, located, raster
from support.proofs import LEVEL, assert_density_matches, assert_same_posterior, invariance_p_value

ROWS = drifting(150)
HEIGHT = {"height": raster(lambda x, y: x + y**2 / 10)}


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ({}, {"map_options": SMALL}),
        ({}, {"map_options": SMALL | {"renewal": True}, "cycles": ["year", "day"]}),
        ({}, {"map_options": {"bins": 8, "periods": 1}, "trend": "gamma_chain"}),
        (
            {"covariates": HEIGHT, "exposure": raster(lambda x, y: 1 + y)},
            {"map_options": SMALL, "covariates": "s(height)", "priors": {"change_time": 50.0}},
        ),
    ],
    ids=["plain", "renewal and cycles", "steady on a chain", "rasters"],
)
def test_the_density_of_places_is_the_model_s(given, options):
    assert_density_matches(additive(located(ROWS, **given), **options), error=1e-7)


@pytest.mark.parametrize("given", [{}, {"covariates": HEIGHT}], ids=["plain", "rasters"])
def test_the_density_of_types_is_the_model_s(given):
    model = additive(cases_and_controls(150, **given), map_options={"bins": 8})
    assert_density_matches(model, error=1e-7)


class Tuned(FieldsKernel):
    """A kernel that fits its whitening when it starts, from a state that is not the trial's."""

    def start(self, priors, moves):
        super().start(priors, moves)
        rng = new_state(np.random.default_rng(0))
        self.run(rng, [0 * values for values in self.template], self.typical.copy(), 12, True)


# Every hyperparameter has a gamma prior of this shape, and the mean that is given by its name.
SHAPE = 6
FINE, COARSE = Waves([4, 2], [1.0, 1.0], 4), Waves([2, 2], [1.0, 1.0], 2)
# There are nine sites, since the last pixel has two. Each box has two pixels.
PIXELS, BOXES = np.minimum(np.arange(9), 7), np.array([0, 1, 0, 1, 2, 3, 2, 3])
AREAS, COLUMN = np.linspace(0.5, 1.5, 9), np.array([1, -1, 0, 0.5, 0, -0.5, 1, -1, 1.0])
# Each class has a period, a season and an era. The periods' middles are 1 apart.
PERIODS, SEASONS = np.array([[0, 0, 1, 2, 2], [0, 1, 1, 0, 1]])
CLASS_COUNTS = np.array([6, 3, 8, 5, 7])


def hyperparameters(rng, means):
    priors = [(GAMMA, SHAPE, SHAPE / mean, 0, 0, np.inf) for mean in means.values()]
    return priors, rng.gamma(SHAPE, np.array(list(means.values())) / SHAPE)


def places_from_the_prior(rng, eras=2):
    means = {"amplitude": 0.7, "range": 0.6, "smoothness": 1.0, "change": 0.8, "time": 2.0}
    means |= {"season": 0.5, "variance": 1.0, "hotspot_time": 1.5}
    means |= {"change_range": 0.5, "change_smoothness": 1, "season_range": 0.5, "season_nu": 1}
    priors, hyper = hyperparameters(rng, means)
    class_eras = np.minimum(PERIODS, eras - 1)

    def spreads(h):
        return (
            h[0] * FINE.spreads(*h[1:3]),
            h[3] * COARSE.spreads(*h[8:10]),
            h[5] * COARSE.spreads(*h[10:12]),
        )

    lasting, changing, cyclic = spreads(hyper)
    change, carried = rng.normal(0, changing[:, None], (2, 3)), np.exp(-1 / hyper[4])
    for k in (1, 2):
        change[:, k] = carried * change[:, k - 1] + np.sqrt(1 - carried**2) * change[:, k]
    state = [rng.normal(0, 0.6, 1), rng.normal(0, lasting), change, rng.normal(0, cyclic, (2, 2))]
    state.append(np.log(rng.gamma(1 / hyper[6], hyper[6], (eras, 8))))
    if eras > 1:
        state.append((rng.random(8) > np.exp(-1 / hyper[7])).astype(np.int64))

    def log_shares(state):
        logs = state[4] if eras == 1 else np.where([np.zeros(8), state[5]], state[4], state[4][0])
        departures = COARSE.fields(state[2].T)[PERIODS] + COARSE.fields(state[3])[SEASONS]
        by_pixel = FINE.fields(state[1]) + logs[class_eras] + departures[:, BOXES]
        return log_softmax(np.log(AREAS) + state[0] * COLUMN + by_pixel[:, PIXELS], axis=1)

    counts = rng.multinomial(CLASS_COUNTS, np.exp(log_shares(state)))
    by_pixel, layers = counts @ np.eye(8)[PIXELS], np.column_stack([PERIODS, 3 + SEASONS, [5] * 5])
    data = PlaceCounts(
        design=COLUMN[None],
        pixels=PIXELS,
        counts=counts.sum(axis=0, keepdims=True),
        weights=AREAS,
        owners=PIXELS,
        boxes=BOXES,
        layers=layers,
        eras=class_eras,
        class_counts=CLASS_COUNTS,
        layer_counts=np.eye(6)[layers].sum(axis=1).T @ by_pixel @ np.eye(4)[BOXES],
        era_counts=np.eye(eras)[class_eras].T @ by_pixel,
        gap=1.0,
        variance="variance",
        time="hotspot_time",
    )
    gaps, effects = np.array([np.inf, 1, 1]), [FixedSpreads(np.array([0.6]))]
    fields = [
        Fields(FINE, ["amplitude"], "range", "smoothness", effects=effects),
        Fields(COARSE, ["change"] * 3, "change_range", "change_smoothness", "time", gaps),
        Fields(COARSE, ["season"] * 2, "season_range", "season_nu"),
        Fields(Waves([2, 2], [1.0, 1.0], 0), [""]),
    ]
    kernel = Tuned(data, fields, means)
    kernel.template = state

    def statistics(state, hyper):
        lasting, changing, cyclic = spreads(hyper)
        carried = np.exp(-1 / hyper[4])
        steps = (state[2][:, 1:] - carried * state[2][:, :-1]) / np.sqrt(1 - carried**2)
        squares = [
            np.sum(v**2) for v in (state[1] / lasting, steps.T / changing, state[3] / cyclic)
        ]
        of_hotspots = stats.loggamma.logpdf(state[4] - np.log(hyper[6]), 1 / hyper[6]).sum()
        firsts = [values.flat[k] for values in state for k in (0, -1)]
        renewals = [(state[-1].mean() + np.expm1(-1 / hyper[7])) ** 2] if eras > 1 else []
        return [
            *firsts,
            *hyper,
            *squares,
            of_hotspots,
            *renewals,
            np.sum(counts * log_shares(state)),
        ]

    return kernel, priors, state, hyper, statistics


def types_from_the_prior(rng):
    means = {"first": 0.8, "second": 0.5, "third": 1.0, "range": 0.6, "smoothness": 1.0}
    (priors, hyper), design = hyperparameters(rng, means), np.array([np.ones(9), COLUMN])

    def spreads(hyper):
        return hyper[:3, None] * FINE.spreads(*hyper[3:])

    def log_shares(state):
        return log_softmax(state[0] @ design + FINE.fields(state[1])[:, PIXELS], axis=0)

    state = [rng.normal(0, [1.0, 0.4], (3, 2)), rng.normal(0, spreads(hyper))]
    counts = rng.multinomial(np.arange(1, 10), np.exp(log_shares(state)).T).T
    effects = [FixedSpreads(np.array([1.0, 0.4]))]
    fields = Fields(FINE, list(means)[:3], "range", "smoothness", effects=effects)
    kernel = Tuned(TypeCounts(design, PIXELS, counts), [fields], means)
    kernel.template = state

    def statistics(state, hyper):
        square, likelihood = (
            np.sum((state[1] / spreads(hyper)) ** 2),
            np.sum(counts * log_shares(state)),
        )
        return [*state[0].flat, *state[1][:, 0], *hyper, square, likelihood]

    return kernel, priors, state, hyper, statistics


@pytest.mark.parametrize("eras", [1, 2])
def test_invariance_of_places(eras):
    def trial(rng):
        return places_from_the_prior(rng, eras)

    assert invariance_p_value(trial, ["places"], repeats=1500, sweeps=7) > LEVEL


def test_invariance_of_types():
    assert invariance_p_value(types_from_the_prior, ["types"], repeats=2000, sweeps=2) > LEVEL


def test_invariance_fails_for_a_move_that_takes_the_eras_to_be_further_apart():
    def trial(rng):
        kernel, *rest = places_from_the_prior(rng)
        kernel.data = places_kernel.PlaceCounts(**vars(kernel.data) | {"gap": 1.6})
        return kernel, *rest

    assert invariance_p_value(trial, ["places"], repeats=600, sweeps=7) < LEVEL


def test_invariance_fails_for_a_move_that_counts_the_types_twice():
    def trial(rng):
        kernel, *rest = types_from_the_prior(rng)
        kernel.data = TypeCounts(kernel.data.design, PIXELS, 2 * kernel.data.counts)
        return kernel, *rest

    assert invariance_p_value(trial, ["types"], repeats=600, sweeps=2) < LEVEL


def assert_nuts_agrees(model, names):
    fits = quick(model, 1000), quick(model, 500, tune=300, nuts_sampler="pymc")
    for name in names:
        assert_same_posterior(*(fit["posterior"][name] for fit in fits))


@pytest.mark.thorough
def test_nuts_agrees_on_places():
    priors = {name: pm.Gamma.dist(20, 20) for name in ("map_amplitude", "change_amplitude")}
    priors |= {"hotspot_variance": pm.Gamma.dist(20, 60), "map_range": 3.0, "change_range": 5.0}
    options = {"trend": None, "cycles": [], "noise": False, "shocks": False, "priors": priors}
    model = additive(located(ROWS), map_options={"bins": 3, "periods": 3}, **options)
    assert_nuts_agrees(model, ["box_shares", "change_amplitude", "change_time", "hotspot_variance"])


@pytest.mark.thorough
def test_nuts_agrees_on_types():
    priors = {name: pm.Gamma.dist(20, 30) for name in ("map_amplitude", "type_amplitude")}
    priors |= {"hotspot_variance": pm.Gamma.dist(20, 60), "map_range": 3.0, "type_range": 5.0}
    model = additive(cases_and_controls(200), map_options={"bins": 4}, priors=priors)
    assert_nuts_agrees(model, ["point_shares", "type_amplitude", "hotspot_variance"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "events",
    [
        lambda: located(drifting(250)),
        lambda: located(drifting(250, moves=False)),
        lambda: cases_and_controls(),
        lambda: cases_and_controls(excess=0.0),
    ],
    ids=["a moving map", "a steady map", "types that differ", "types that are alike"],
)
def test_it_mixes_whether_or_not_there_is_a_departure(events):
    assert pmi.diagnostics(full(additive(events())))["ess_bulk"].min() > 400
