"""The scenarios of Gonçalves, Dutra and Silva, Sections 4 and 5, with proper priors."""

import numpy as np
import pymc as pm

import pymc_intensity as pmi
from pymc_intensity import forms

A_FACTORS = {"A1": 1, "A3": 20, "A5": 300}
B_FACTORS = {"B1": 3.4, "B2": 2, "B3": 1}
VALUES = {"falling_start": 6, "falling_slope": -0.25, "rising_start": 0.5, "rising_slope": 0.25}
VALUES["constant_level"] = 0.5


def truth(name):
    """The parameters, the window's length, and the path's times and forms."""
    values = {key: (A_FACTORS | B_FACTORS)[name] * value for key, value in VALUES.items()}
    if name in A_FACTORS:
        return values, 50.0, np.array([0, 14.2, 36.5]), np.array([0, 2, 1])
    # The paper's own paths are not given. These have its numbers of changes and mean stay.
    rng, changes = np.random.default_rng(1), {"B1": 10, "B2": 20, "B3": 40}[name]
    path = [0]
    while len(path) <= changes:
        path.append(rng.integers(2 if path[-1] == 2 else 3))
    stays = np.clip(rng.exponential(17, changes + 1), 3, np.where(np.array(path) == 0, 22, 45))
    return values, stays.sum(), np.cumsum(stays) - stays, np.array(path)


def rate(name):
    values, _, times, path = truth(name)
    starts = np.array([values[k] for k in ("falling_start", "rising_start", "constant_level")])
    slopes = np.array([values["falling_slope"], values["rising_slope"], 0])

    def at(t):
        s = np.searchsorted(times, t, "right") - 1
        return starts[path[s]] + slopes[path[s]] * (t - times[s])

    return at


def scenario(name, seed=1):
    events = pmi.simulate(rate(name), (0, truth(name)[1]), random_seed=seed)
    scale, varied = (A_FACTORS | B_FACTORS)[name], name in B_FACTORS

    def line(label, start, sign):
        side = {"lower": 0} if sign > 0 else {"upper": 0}
        return forms.Line(
            start=pm.TruncatedNormal.dist(start * scale, 2 * scale, lower=0),
            slope=pm.TruncatedNormal.dist(0.5 * sign * scale, 0.6 * scale, **side),
            self_jumps=varied,
            name=label,
        )

    three = [line("falling", 5, -1), line("rising", 1, 1)]
    three.append(forms.Constant(level=pm.Gamma.dist(1, 1 / scale)))
    if varied:
        rates = [pm.Gamma.dist(1, mean_stay) for mean_stay in (10, 10, 5)]
        return pmi.models.markov_modulated(events, forms=three, leave_rate=rates)
    uniform = (1 - np.eye(3)) / 2
    return pmi.models.markov_modulated(events, forms=three, leave_rate=0.05, transitions=uniform)


def two_lines(events, grids, steepness, mean_stay):
    """A falling and a rising line with fresh starts, as for coal and the exchange rate."""
    lines = [
        forms.Line(start=grid, slope=pm.Uniform.dist(*ends), self_jumps=True, name=label)
        for grid, ends, label in zip(
            grids, [(-steepness, 0), (0, steepness)], ["falling", "rising"], strict=True
        )
    ]
    return pmi.models.markov_modulated(events, forms=lines, leave_rate=pm.Gamma.dist(1, mean_stay))


def coal():
    return two_lines(pmi.datasets.coal(), [np.arange(0.1, 4.8, 0.2)] * 2, 2.0, 20)


def paper_epidemic(events, country):
    """The priors of Section 5.3.3, with wide bounds in place of its improper ones."""
    wide = {"baseline": 200, "growth_slope": 1000, "decay_slope": 1000}
    priors = {name: pm.Uniform.dist(0, high) for name, high in wide.items()}
    swiss = country == "switzerland"
    return pmi.models.epidemic(
        events,
        overdispersed=False,
        height=pm.Uniform.dist(0, 1300 if swiss else 5000),
        growth_offset=pm.Uniform.dist(-30, 10),
        floor=pm.Uniform.dist(0, 200) if swiss else 0,
        decay_offset=pm.Uniform.dist(-10 if swiss else 0, 3),
        **priors,
    )
