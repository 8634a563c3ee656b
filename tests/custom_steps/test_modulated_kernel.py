from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import pymc_intensity as pmi
from pymc_intensity.custom_steps.markov.density import MarkovData, log_joint
from pymc_intensity.custom_steps.markov.kernel import ModulatedKernel
from pymc_intensity.custom_steps.markov.line_logs import line_logs, moment_tree
from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models import markov_modulated
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.markov.forms import Constant, Exponential, Form, Line
from pymc_intensity.models.markov.prior import Path, Transitions
from support import oscillating, quick
from support.proofs import (
    LEVEL,
    assert_density_matches,
    assert_same_posterior,
    each_move,
    invariance_p_value,
)

TIMES = pmi.simulate(oscillating, (0, 10), gaps=[(3, 4.5)], replicates=8, random_seed=1)
COUNTS = pmi.Events.from_counts([3, 0, 5, 9, 14, 7], [0, 1, 2, 4, 5, 9, 10], gaps=[(6, 7)])


class Aftershocks(Form):
    start: float
    delay: float

    @staticmethod
    def rate(elapsed, start, delay):
        return start / (1 + elapsed / delay)

    @staticmethod
    def integral(elapsed, start, delay):
        return start * delay * np.log1p(elapsed / delay)


EVERY_KIND = [
    Constant(),
    Constant(level=pm.Gamma.dist(2, 0.3), fresh=True, self_jumps=True),
    Line(self_jumps=True),
    Line(start=[1, 4, 9], slope=pm.Normal.dist(-1, 1)),
    Exponential(),
    Aftershocks(delay=pm.Gamma.dist(2, 1)),
]


@pytest.mark.parametrize("events", [TIMES, COUNTS], ids=["times", "counts"])
@pytest.mark.parametrize("forms", [None, EVERY_KIND], ids=["default", "every-kind"])
def test_density_is_the_model_s(events, forms):
    assert_density_matches(
        markov_modulated(events, forms=forms, leave_rate=pm.Gamma.dist(4, 4)), 25
    )


SORTED = np.sort(np.random.default_rng(1).beta(2, 5, 9000))
TREE = moment_tree(SORTED)


@given(st.integers(0, 8999), st.integers(1, 9000), st.floats(1e-6, 10), st.floats(-3, 30))
def test_the_moment_tree_sums_logs_exactly(first, length, start, slope):
    stop, origin = min(first + length, 9000), SORTED[first] - 1e-4
    rates = start + slope * (SORTED[first:stop] - origin)
    exact = np.log(rates).sum() if rates.min() > 0 else -np.inf
    assert line_logs(SORTED, *TREE, first, stop, start, slope, origin) == pytest.approx(
        exact, abs=1e-9
    )


FRAME = pmi.Events.from_counts([0] * 4, [0, 0.6, 1, 2.5, 3], replicates=2, gaps=[(1.2, 1.6)])
FINE = np.linspace(0, 3, 1501)
RICH = {
    "forms": [
        Constant(level=pm.Gamma.dist(3, 1)),
        Constant(level=pm.Gamma.dist(2, 0.5), fresh=True, self_jumps=True),
        Line(start=pm.Gamma.dist(4, 1), slope=pm.Normal.dist(-1, 3), self_jumps=True),
        Line(start=[1, 5], slope=2),
        Exponential(start=pm.Gamma.dist(4, 1), growth=pm.Normal.dist(0, 0.7)),
    ],
    "leave_rate": [pm.Gamma.dist(4, 2), pm.LogNormal.dist(0, 0.4), 0.7, 3, pm.Gamma.dist(3, 3)],
    "initial": [0.1, 0.2, 0.3, 0.1, 0.3],
}
TWINS = {"forms": [Constant(level=pm.Gamma.dist(2, 0.5))] * 3, "leave_rate": pm.Gamma.dist(3, 2)}


def trial_of(options, counted, wrong=False):
    model = markov_modulated(FRAME, capacity=40, **options)
    curve, step = description_of(model).curve, plan_of(model).step(model=model)
    kernel, priors = step.kernel, step.priors
    sampled = [h.variable for h in plan_of(model).hyper if h.variable is not None]
    values = iter(np.transpose(pm.draw(sampled, 3000, random_seed=1, mode="FAST_COMPILE")))
    exposure = FRAME.record.exposure.at((FINE[1:] + FINE[:-1]) / 2) * (1.2 if wrong else 1)

    nothing = MarkovData.of(FRAME.record, True)

    def trial(rng):
        hyper = step.values.copy()
        hyper[priors[:, 0] > 0] = next(values)
        if options is TWINS:
            rows = hyper.reshape(len(curve.names), -1)
            rows[:] = rows[np.argsort(rows[:, 1])]
        rows = np.split(hyper, np.cumsum([len(names) for names in curve.columns])[:-1])
        table = Transitions().draw(rng, curve.concentration)
        given = curve.initial, curve.options, curve.choices, 3.0, np.zeros((40, 3))
        path = Path().draw(rng, np.array([row[0] for row in rows]), table, *given)
        draw = {
            n: row[j : j + 1]
            for ns, row in zip(curve.columns, rows, strict=True)
            for j, n in enumerate(ns)
        }
        counts = rng.poisson(curve.integrals({"path": path[None], **draw}, (FINE,))[0] * exposure)
        times = np.repeat((FINE[1:] + FINE[:-1]) / 2, counts)
        if counted:
            record = replace(FRAME.record, counts=np.histogram(times, FRAME.record.breaks)[0])
        else:  # an event's place within its 1/1,500 of the window is too fine to matter
            record = replace(FRAME.record, points=times[:, None], breaks=None, counts=None)
        kernel.data = MarkovData.of(record, True)

        def statistics(state, hyper):
            used = state[0][state[0][:, 1] >= 0]
            middle = used[np.searchsorted(used[:, 0], 1.5) - 1]
            firsts = [len(used), used[0, 1], used[-1, 0], *middle, used[:, 2].sum()]
            chain = kernel.chain
            kernel._set(state, hyper)
            whole, empty = (log_joint(data, chain, state[0]) for data in (kernel.data, nothing))
            return [
                *hyper,
                *firsts,
                *state[1][:2].ravel(),
                *np.maximum([whole, whole - empty], -1e3),
            ]

        return kernel, priors, [path, table], hyper, statistics

    return trial


@each_move(ModulatedKernel)
@pytest.mark.parametrize(
    "counted", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["times", "counts"]
)
def test_invariance(moves, counted):
    assert invariance_p_value(trial_of(RICH, counted), moves) > LEVEL


@each_move(ModulatedKernel)
def test_invariance_on_counts(moves):
    assert invariance_p_value(trial_of(RICH, True), moves, repeats=800) > LEVEL


def test_invariance_with_twins_kept_in_order():
    assert invariance_p_value(trial_of(TWINS, False), ModulatedKernel.moves) > LEVEL


def test_invariance_fails_with_a_wrong_exposure():
    assert invariance_p_value(trial_of(RICH, False, wrong=True), ModulatedKernel.moves) < LEVEL


@pytest.mark.parametrize(("move", "blocks"), [("blocks", 1), ("blocks", 4), ("segments", 1)])
def test_without_a_likelihood_the_path_keeps_its_prior(move, blocks):
    """The paper's sampler, as printed, spends 49% of the time in the first state."""
    silent = [Constant(level=1e-12)] * 2
    options = {"forms": silent, "leave_rate": [1, 0.2], "initial": [1 / 6, 5 / 6]}
    model = markov_modulated(pmi.Events([], (0, 30)), **options)
    step = plan_of(model).step(model=model, moves=[move])
    kernel, (state, hyper), seen = step.kernel, step.read(model.initial_point()), []
    kernel.blocks, rng = blocks, new_state(np.random.default_rng(1))
    for _ in range(8000):
        kernel.run(rng, state, hyper, 8, False)
        times, forms = state[0][:, 0], state[0][:, 1]
        seen.append([np.diff(times) @ (forms[:-1] == 0) / 30, np.sum(forms >= 0) - 1])
    share, jumps = np.mean(seen[100:], axis=0)
    assert share == pytest.approx(1 / 6, abs=0.006) and jumps == pytest.approx(10, abs=0.25)


@pytest.mark.parametrize("moves", ["all", "paper"])
def test_constant_levels_agree_with_forward_backward(moves):
    levels = np.array([2.0, 9.0, 5.0])
    leave = np.array([0.5, 1.0, 0.2])
    at = np.linspace(0.2, 9.8, 12)
    table = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
    times = pmi.simulate(oscillating, (0, 10), random_seed=2).times
    decay = leave[:, None] * table - np.diag(leave + levels)

    def passage(start, end):
        marks = [start, *times[(times > start) & (times < end)], end]
        product = expm(decay * (marks[1] - start))
        for gap in np.diff(marks)[1:]:
            product = (product * levels) @ expm(decay * gap)
        return product

    exact = np.array([passage(0, t).sum(axis=0) * passage(t, 10).sum(axis=1) for t in at])
    forms = [Constant(level=level) for level in levels]
    model = markov_modulated(
        pmi.Events(times, (0, 10)), forms=forms, leave_rate=leave, transitions=table
    )
    found = pmi.form_probability(quick(model, 4000, moves=moves), at).values.T
    np.testing.assert_allclose(found, exact / exact.sum(axis=1, keepdims=True), atol=0.03)


def test_the_paper_s_moves_agree_on_counts():
    model = markov_modulated(COUNTS, forms=[Constant(), Line(self_jumps=True)], leave_rate=0.3)
    ours, theirs = (quick(model, 1500, moves=moves) for moves in ("all", "paper"))
    for name in ("constant_level", "line_start", "line_slope", "changes"):
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])


def test_a_form_of_one_s_own_is_sampled_like_a_built_in_one():
    class Growth(Form):
        start: float
        growth: float
        rate = staticmethod(lambda u, start, growth: start * np.exp(growth * u))
        integral = staticmethod(lambda u, start, growth: start * np.expm1(growth * u) / growth)

    given = {"growth": pm.Normal.dist(-0.3, 0.3), "self_jumps": True}
    curves = [
        pmi.intensity(quick(markov_modulated(TIMES, forms=[form(**given)]), 500), [1, 5, 9])
        for form in (Growth, Exponential)
    ]
    assert_same_posterior(*curves)
