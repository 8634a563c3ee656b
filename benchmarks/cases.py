"""The benchmark's cases. Each gives our model, and makers of its posterior in forms for NUTS."""

import os
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats

import pymc_intensity as pmi
import scenarios
from curves import oscillating, rush_hours
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.custom_steps.epidemic_wave import wave as epidemic_wave
from pymc_intensity.custom_steps.log_linear import field
from pymc_intensity.custom_steps.log_linear.blocks import FixedSpreads
from pymc_intensity.custom_steps.step import plan_of
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.log_linear.terms.field import MaternField
from pymc_intensity.models.log_linear.terms.noise import OrnsteinUhlenbeck
from triggering import catalogue


def chain_peer(events, bins, centred, mutable=False):
    """The gamma chain on binned counts, with ζ integrated out."""
    edges = np.linspace(0, events.record.length, bins + 1)
    counts, exposure = events.record.count_between(edges), events.record.exposure_between(edges)
    rough = np.log((counts + 1) / exposure)
    with pm.Model() as peer:
        alpha = pm.Exponential("smoothness", 0.1)
        counts = pm.Data("counts", counts.astype(float)) if mutable else counts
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
    peers = {
        f"nutpie, {form}": partial(chain_peer, events, bins, form == "centred") for form in forms
    }
    return pmi.models.gamma_chain(events, bins=bins, **prior), peers


def erlang_peer(events, size, scale, split):
    """The Erlang mixture. `scale` is the Lomax prior's.

    The densities' powers of t are a constant matrix, so a gradient takes no exponential per event
    and component. The weights' long left tails are kept out of NUTS's way: if `split`, by
    ω = G·exp(−E/a)/c₀ for G ~ Gamma(a + 1) and E ~ Exponential(1), and else by a map of log ω that
    is 1 + 1/a times steeper on the left.
    """
    record, j = events.record, np.arange(size)
    with pm.Model() as peer:
        c = pm.Exponential("precision", 0.1)
        a, axes = c / pm.Exponential("spacing", record.mean_rate), []
        for axis, name in enumerate(["scale"] if events.ndim == 1 else ["scale_x", "scale_y"]):
            usual, t = record.lengths[axis] / size, record.points[:, axis]
            shifted = pm.Pareto(f"shifted_{name}", 2, scale, initval=scale + 1.5 * usual)
            theta = pm.Deterministic(name, shifted - scale)
            powers, x = stats.poisson.pmf(j, t[:, None] / usual), record.lengths[axis] / theta
            mass = 1 - pt.cumsum(pt.exp(j * pt.log(x) - x - special.gammaln(j + 1)))
            axes.append((np.maximum(powers, 1e-100), pt.exp(j * pt.log(usual / theta)), mass))
            pm.Potential(f"{name}_factors", -t.sum() / theta - len(t) * pt.log(theta))
            a = a * theta
        shape = (size,) * events.ndim
        if split:
            logs = pt.log(pm.Gamma("g", a + 1, 1, shape=shape))
            logs -= pm.Exponential("e", 1, shape=shape) / a
        else:
            free = pm.Flat("free", shape=shape)
            logs = free - pt.softplus(-free) / a + pt.log1p(a)
            jacobian = pt.log1p(pt.sigmoid(-free) / a)
            pm.Potential("prior", pt.sum(a * logs - pt.exp(logs) - pt.gammaln(a) + jacobian))
        weights = pt.exp(pm.Deterministic("log_weights", logs - pt.log(c)))
        (powers, gains, mass), *other = axes
        rates, total = powers @ (gains * weights.T).T, mass @ weights
        for powers, gains, mass in other:
            rates, total = (rates * powers) @ gains, total @ mass
        pm.Potential("likelihood", pt.log(rates).sum() - total)
    return peer


def erlang_case(events, size, scale, forms):
    model = pmi.models.erlang_mixture(events, components=size, scale=pmi.models.lomax(scale))
    make = partial(erlang_peer, events, size, scale)
    return model, {f"nutpie, {form}": partial(make, form == "split") for form in forms}


def gp_peer(model, guided):
    """The sparse GP on our own nodes and summarised events, whitened by the prior.

    If `guided`, it is whitened by a Gaussian approximation to the posterior instead, as our step
    is. A short run of that step supplies the approximation, at no charge.
    """
    problem, described = plan_of(model).kernel.problem, description_of(model)
    if guided:
        step, point = plan_of(model).step(model=model, rng=1), model.initial_point()
        for _ in range(200):
            point, _ = step.step(point)
        mix, observed = step.kernel.chain.guess.mix, step.kernel.chain.guess.observed
    size = problem.inducing.shape[1]
    with pm.Model() as peer:
        height = pm.Weibull("amplitude", 2, 1.7)
        lengths = [
            pm.InverseGamma(name, *prior.row[1:3], initval=prior.quantile(0.5))
            for name, prior in described.priors.items()
            if name != "amplitude"
        ]
        lengths = [pt.maximum(x, floor) for x, floor in zip(lengths, problem.floors, strict=True)]

        def correlations(positions):
            squares = (problem.inducing[:, :, None] - positions[:, None]) ** 2
            return pt.exp(sum(s * (-0.5 / x**2) for s, x in zip(squares, lengths, strict=True)))

        inner = correlations(problem.inducing) + 1e-6 * np.eye(size)
        cross = correlations(problem.nodes)
        sums, root = correlations(problem.points) @ problem.point_counts, pt.linalg.cholesky(inner)
        free, jacobian = pm.Flat("free", shape=size), 0
        if guided:
            scaled = height * cross * mix
            factor = pt.linalg.cholesky(inner + scaled @ scaled.T)
            mean = pt.linalg.solve_triangular(factor, height * sums + scaled @ observed, lower=True)
            a = pt.linalg.solve_triangular(factor.T, free + mean, lower=False)
            z, jacobian = root.T @ a, pt.log(pt.diag(root) / pt.diag(factor)).sum()
        else:
            z, a = free, pt.linalg.solve_triangular(root.T, free, lower=False)
        pm.Deterministic("whitened", z + 0)
        likelihood = height * a @ sums - pt.exp(height * a @ cross) @ problem.weights
        pm.Potential("density", likelihood - z @ z / 2 + jacobian)
    return peer


def gp_case(events, forms, **options):
    model = pmi.models.sparse_gp(events, **options)
    return model, {f"nutpie, {form}": partial(gp_peer, model, form == "guided") for form in forms}


def busy_day(events):
    """So many events in a 24-hour window, with two rush hours."""
    grid = np.linspace(0, 24, 100_001)
    cumulative = np.cumsum(rush_hours(grid))
    levels = np.random.default_rng(1).uniform(cumulative[0], cumulative[-1], events)
    return pmi.Events(np.interp(levels, cumulative, grid), (0, 24))


def epidemic_case():
    """Daily counts like the Swiss ones. The model's own graph is as quick as any for NUTS."""
    wave, edges = np.array([[1300, 10, 97, -4.1, 20, 38, 0.5, 28.5, 20]]), np.arange(97.0)
    means = epidemic_wave.evaluate(wave, 0, edges, True)
    counts = draw_counts(np.random.default_rng(1), means, wave[:, -1])[0]
    model = pmi.models.epidemic(pmi.Events.from_counts(counts, edges))
    return model, dict.fromkeys(["nutpie", "nutpie, low-rank"], lambda: model)


def binned_case(events):
    """The model's own graph, whose waves are whitened as for our step."""
    model = pmi.models.binned_gp(events)
    return model, {"nutpie": lambda: model}


PAPER = {'moves="paper"': lambda: None}


def additive_peer(model, centred):
    """The effects are non-centred where the data say little, and the noise either way."""
    plan = plan_of(model)
    rows, step = plan.kernel.data, plan.step(model=model, rng=1)
    *effects_blocks, noise_block = plan.kernel.blocks
    point, seen = model.initial_point(), []
    for _ in range(40):
        point, _ = step.step(point)
        seen.append(point["effects"])
    centre, spread, design = np.mean(seen[10:], axis=0), np.std(seen[10:], axis=0), rows.design
    matrix = np.einsum("jr,jrp->rp", design.loading, design.table[design.index])
    with pm.Model(coords=model.coords) as peer:
        hyper = [
            h.tensor
            if h.variable is None
            else peer.register_rv(change_dist_size(h.variable, ()), h.variable.name)
            for h in plan.hyper
        ]
        named, prior = dict(zip(plan.kernel.names, hyper, strict=True)), []
        scale, time, phi = (named[n] for n in ("noise_scale", "noise_time", "overdispersion"))
        for block in effects_blocks:
            if isinstance(block, FixedSpreads):
                prior.append(block.spreads)
            else:
                shares = pt.exp(-2 * named.get(block.smoothness, 0) * np.log(block.ranks))
                prior.append(named[block.amplitude] * pt.sqrt(shares / shares.sum()))
        prior, free = pt.concatenate(prior), pm.Flat("free", dims="effect")
        width = (
            prior**-2
            + np.diag(step.kernel.approximation.chain.guide.curvature)
            * (np.abs(centre) > 2 * spread)
        ) ** -0.5
        effects = pm.Deterministic(
            "effects", centre * (1 - (width / prior) ** 2) + width * free, dims="effect"
        )
        density = pt.sum(pt.log(width / prior) - (effects / prior) ** 2 / 2)
        gaps = np.minimum(noise_block.gaps, 1e9)
        if centred:
            noise = pm.Flat("noise", dims="knot")
            density += OrnsteinUhlenbeck().logp(noise, scale, time, pt.as_tensor(gaps))
        else:
            apart = np.append(0, np.cumsum(gaps[1:]))
            carried = pt.exp(-np.abs(apart[:, None] - apart) / time) * np.tri(len(gaps))
            fresh = scale * pt.sqrt(-pt.expm1(-2 * gaps / time)) * pm.Normal("z", dims="knot")
            noise = pm.Deterministic("noise", carried @ fresh, dims="knot")
        n = rows.exposure * pt.exp(matrix @ effects + noise[pt.constant(rows.knots)]) / phi
        gammas = pt.gammaln(n + rows.counts) - pt.gammaln(n) - n * pt.log1p(phi)
        pm.Potential("density", density + gammas.sum() - rows.counts.sum() * pt.log1p(1 / phi))
    return peer


def additive_case(events, forms, **options):
    model = pmi.models.additive(events, **options)
    return model, {
        f"nutpie, {form}": partial(additive_peer, model, form.startswith("centred"))
        for form in forms
    }


def field_peer(model):
    """Each mode is scaled by its prior and by the events per pixel, which suits all amplitudes."""
    kernel, plan = plan_of(model).kernel, plan_of(model)
    block = kernel.blocks[-1]
    rows, (along, across) = kernel.data, map(field.cosines, block.shape)
    counts, exposure = (
        np.bincount(rows.knots, v).reshape(block.shape) for v in (rows.counts, rows.exposure)
    )
    with pm.Model(coords=model.coords) as peer:
        amplitude, reach = (
            peer.register_rv(change_dist_size(h.variable, ()), h.variable.name)
            for h in plan.hyper[:2]
        )
        variances = MaternField.variances(
            amplitude,
            reach,
            plan.hyper[2].value,
            0.0,
            *map(field.laplacian_eigenvalues, block.shape, block.lengths),
        )
        kept = 1 / (1 + variances * counts.mean())
        free, effects = (
            pm.Flat("free", dims=("bin_x", "bin_y")),
            pm.Normal("effects", 0, 3, dims="effect"),
        )
        values = pm.Deterministic(
            "field", along @ (free * pt.sqrt(variances * kept)) @ across.T, dims=("bin_x", "bin_y")
        )
        logs = effects[0] + values
        pm.Potential(
            "density",
            pt.sum(counts * logs - exposure * pt.exp(logs) + (pt.log(kept) - free**2 * kept) / 2),
        )
    return peer


def field_case():
    """Needs the trees of spatstat.data's `bei`, as a CSV file that BEI_POINTS names."""
    events = pmi.read_events(
        os.environ["BEI_POINTS"], x="x", y="y", window=[(0, 1000), (0, 500)], quiet=True
    )
    model = pmi.models.additive(events)
    return model, {"nutpie, scaled modes": partial(field_peer, model)}


def triggering_peer(model):
    """The model's own priors. Omori's sums are a matrix product, since α alone enters them, and
    the magnitudes take few values. The exponential's are summed by doubling."""
    described = description_of(model)
    curve, length = described.curve, described.events.record.length
    times, response = curve.times, curve.response
    with pm.Model() as peer:
        values = {
            name: peer.register_rv(change_dist_size(h.variable, ()), name)[None]
            for name, h in described.priors.items()
        }
        heights, rates = response.terms({"magnitude_weight": pt.zeros(1)} | values, pt)
        if response.omori:
            levels, which = np.unique(curve.magnitudes, return_inverse=True)
            lags, kinds = np.append(times, length)[:, None] - times, np.eye(len(levels))[which]
            sums = np.stack([(np.exp(-s * np.abs(lags)) * (lags > 0)) @ kinds for s in rates], 1)
            weights = pt.exp(values["magnitude_weight"] * levels)
            states = (sums.reshape(-1, len(levels)) @ weights).reshape((len(lags), -1))
            triggered, total = states[:-1] @ heights, kinds.sum(axis=0) @ weights
            expected = (total - states[-1]) @ (heights / rates)
        else:
            sums, step = pt.ones(len(times)), 1
            while step < len(times):
                fades = pt.exp(-rates * (times[step:] - times[:-step]))
                sums, step = pt.inc_subtensor(sums[step:], sums[:-step] * fades), 2 * step
            triggered = heights * (sums - 1)
            expected = -pt.expm1(-rates * (length - times)).sum() * values["branching"][0]
        level = values["background"][0]
        pm.Potential("density", pt.log(level + triggered).sum() - level * length - expected)
    return peer


def triggering_case(kernel):
    """Needs PtProcess's `Phuket`, as phuket.csv in the folder that CATALOGUES names."""
    model = pmi.models.self_exciting(
        catalogue(os.environ["CATALOGUES"], "phuket")[0], kernel=kernel
    )
    return model, dict.fromkeys(["nutpie", "nutpie, low-rank"], partial(triggering_peer, model))


CASES = {
    "gamma chain, coal, 48 bins": lambda: chain_case(
        pmi.datasets.coal(), 48, ["non-centred", "centred"]
    ),
    "gamma chain, 4,000 replicates, 1,000 bins": lambda: chain_case(
        pmi.simulate(oscillating, (0, 10), replicates=4000, random_seed=1), 1000, ["centred"]
    ),
    "Erlang mixture, coal, J = 50": lambda: erlang_case(
        pmi.datasets.coal(),
        50,
        2000 / 365.25,
        ["shortened tails", "shortened tails, low-rank", "split"],
    ),
    "sparse GP, coal": lambda: gp_case(pmi.datasets.coal(), ["whitened", "guided"]),
    "sparse GP, 188,544 events": lambda: gp_case(busy_day(188_544), ["guided"]),
    "sparse GP, brambles, 28 points": lambda: gp_case(
        pmi.datasets.brambles(), ["guided"], inducing=28
    ),
    "binned GP, coal": lambda: binned_case(pmi.datasets.coal()),
    "Erlang mixture, maples, J = 70": lambda: erlang_case(
        pmi.datasets.maples(), 70, 0.035, ["shortened tails"]
    ),
    "Markov-modulated, A5": lambda: (scenarios.scenario("A5"), PAPER),
    "Markov-modulated, B3": lambda: (scenarios.scenario("B3"), PAPER),
    "Markov-modulated, coal": lambda: (scenarios.coal(), PAPER),
    "epidemic, 96 days": epidemic_case,
    "additive, seat belts": lambda: additive_case(
        pmi.datasets.seatbelts(), ["centred", "non-centred"], covariates="law + log(price)"
    ),
    "additive, a year of hourly rentals": lambda: additive_case(
        pmi.datasets.bike_rentals(), ["centred"]
    ),
}


if "BEI_POINTS" in os.environ:
    CASES["additive, bei trees"] = field_case
if "CATALOGUES" in os.environ:
    for _kernel in ("exponential", "omori"):
        CASES[f"self-exciting, Phuket, {_kernel}"] = partial(triggering_case, _kernel)
