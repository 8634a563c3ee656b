"""The benchmark's cases. Each gives our model, and the same posterior in forms that suit NUTS."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_intensity as pmi


def oscillating(replicates):
    def rate(t):
        return 2 * np.exp(-t / 5) * (5 + 4 * np.cos(t))

    return pmi.simulate(rate, (0, 10), replicates=replicates, random_seed=1)


def chain_peer(events, bins, centred):
    """The gamma chain on binned counts, with ζ integrated out."""
    edges = np.linspace(0, events.record.length, bins + 1)
    counts, exposure = events.record.count_between(edges), events.record.exposure_between(edges)
    rough = np.log((counts + 1) / exposure)
    with pm.Model() as peer:
        alpha = pm.Exponential("smoothness", 0.1)
        if centred:
            x = pm.Flat("shift", shape=bins) + rough
            steps, jacobian = x[1:] - x[:-1], 0
        else:
            spread = pt.sqrt(2 / alpha)
            steps = spread * pm.Flat("z", shape=bins - 1)
            walk = pt.concatenate([[0.0], pt.cumsum(steps)])
            x = pm.Flat("level") + rough.mean() + walk - walk @ (counts / counts.sum())
            jacobian = (bins - 1) * pt.log(spread)
        heights = pm.Deterministic("heights", pt.exp(x))
        prior = alpha * pt.sum(steps - 2 * pt.softplus(steps)) + 0.1 * (x[0] - heights[0])
        prior += (bins - 1) * (pt.gammaln(2 * alpha) - 2 * pt.gammaln(alpha)) + jacobian
        pm.Potential("density", prior + pt.sum(counts * x - exposure * heights))
    return peer


def chain_case(events, bins, forms):
    prior = {"smoothness": pm.Exponential.dist(0.1), "first_rate": 0.1}
    peers = {f"nutpie, {form}": chain_peer(events, bins, form == "centred") for form in forms}
    return pmi.models.gamma_chain(events, bins=bins, **prior), peers


CASES = {
    "gamma chain, coal, 48 bins": lambda: chain_case(
        pmi.datasets.coal(), 48, ["centred", "non-centred"]
    ),
    "gamma chain, 4,000 replicates, 1,000 bins": lambda: chain_case(
        oscillating(4000), 1000, ["centred"]
    ),
}
