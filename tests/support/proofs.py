"""The four checks that prove a sampler, in a form that serves every step."""

import numpy as np
import pytest
from scipy import stats

from pymc_intensity.custom_steps.numerics.random import new_state
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.workflow.checks.convergence import rhat_and_ess

LEVEL = 1e-4  # of one whole invariance test, shared among its statistics


def assert_density_matches(model, points=6, error=1e-8):
    """The kernel's log-density and `model.logp()` differ by a constant, at points of a chain."""
    step = plan_of(model).step(model=model, rng=1, sweeps=2)
    logp = model.compile_fn(model.logp(jacobian=False), mode="FAST_COMPILE")
    logged = [
        k for k, rv in enumerate(plan_of(model).state) if model.rvs_to_transforms[rv] is not None
    ]
    point, ours, theirs = model.initial_point(), [], []
    for _ in range(points):
        point, _ = step.step(point)
        state, hyper = step.read(point)
        ours.append(step.kernel.log_density(state, hyper))
        theirs.append(float(logp(point)) + sum(state[k].sum() for k in logged))
    assert np.ptp(theirs) > 0.01
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=0, atol=error)


def each_move(kernel):
    """Run a test for all moves together, and for each alone, since good ones hide a bad one."""
    alone = [pytest.param([move], id=move) for move in kernel.moves]
    return pytest.mark.parametrize("moves", [*alone, pytest.param(kernel.moves, id="all")])


def invariance_p_value(trial, moves, *, repeats=3000, sweeps=3, seed=0):
    """The evidence against `moves` leaving the joint law of parameters and data unchanged.

    `trial(rng)` draws parameters from the prior and data from them. It returns a kernel, its
    priors, state and hyperparameters, and a function of the last two that gives statistics, the
    log-likelihood among them. The start is an exact draw, so the end must have the same law: each
    statistic's ranks are compared in pairs, for location and spread, and with fresh draws.
    """
    rng, before, after = np.random.default_rng(seed), [], []
    for _ in range(repeats):
        kernel, priors, state, hyper, statistics = trial(rng)
        kernel.start(np.array(priors, dtype=float).reshape(-1, 6), moves)
        before.append(statistics(state, hyper))
        kernel.run(new_state(rng), state, hyper, sweeps, False)
        after.append(statistics(state, hyper))
    before, after = np.array(before), np.array(after)
    assert np.isfinite(after).all()
    moved = ~np.isclose(before, after, rtol=1e-9, atol=1e-12)
    assert moved.any(axis=1).mean() > 0.1, "the moves hardly move"
    values, half = [], repeats // 2
    for start, end in zip(before.T[moved.any(axis=0)], after.T[moved.any(axis=0)], strict=True):
        ranks = stats.rankdata(np.append(start, end)).reshape(2, -1) / (2 * repeats) - 0.5
        changes = [np.diff(ranks**power, axis=0)[0] for power in (1, 2)]
        values += [stats.ttest_1samp(change, 0).pvalue for change in changes if change.std() > 0]
        values.append(stats.ks_2samp(start[:half], end[half:], method="asymp").pvalue)
    return min(values) * len(values)


def assert_same_posterior(first, second):
    """Two samples of shape (chain, draw, ...) agree in mean and spread, within their errors."""
    first, second = (np.asarray(v).reshape(*np.shape(v)[:2], -1) for v in (first, second))
    centre = first.mean(axis=(0, 1))
    for summary in (lambda v: v, lambda v: np.abs(v - centre)):
        means, variances = [], []
        for values in map(summary, (first, second)):
            ess = rhat_and_ess(np.moveaxis(values, -1, 0))[1]
            assert ess.min() > 100, "too few effective draws to compare"
            means.append(values.mean(axis=(0, 1)))
            variances.append(values.var(axis=(0, 1)) / ess)
        assert np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))) < 4.5
