"""The sampler of the gamma Markov chain: Gugushvili et al., Section 3, and four further moves.

| move | updates |
| --- | --- |
| `gibbs` | ζ and then ψ, by Eqs. (10) to (13) |
| `smoothness` | α given ζ and ψ, by the random walk of Section 3.2 |
| `collapsed` | α given ψ alone |
| `level` | a common factor of all ψ, from its gamma conditional |
| `block` | all of log ψ, by a Crank–Nicolson step around a Gaussian approximation |
| `joint` | α and log ψ together, holding the approximation's whitened residuals fixed |

Beside `joint`, `smoothness` runs in a draw's first sweep only, and `gibbs` and `level` in every
second. ζ lives only within a sweep. `hyper` is (α,), or (α_ζ, α_ψ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.binned.chain_density import (
    log_chain,
    log_data,
    log_ring_constant,
    roughness,
)
from pymc_intensity.custom_steps.bundle import Bundle, zeros
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add, stirling_rest
from pymc_intensity.custom_steps.distributions.densities import is_free, log_priors_of_logs
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.metropolis import (
    ENABLED,
    SCALE,
    accept_or_restore,
    count_proposal,
    count_untuned,
    propose_multiple,
)
from pymc_intensity.custom_steps.numerics import random, vector
from pymc_intensity.custom_steps.numerics import tridiagonal as gaussian
from pymc_intensity.events.storage.layout import BinLayout

GIBBS, SMOOTHNESS, COLLAPSED, LEVEL, BLOCK, JOINT = range(6)


@dataclass(frozen=True, eq=False)
class ChainWork(Bundle):
    """Scratch arrays, by bin."""

    terms: Array  # of a sum over the bins
    factor: Array  # of the Gaussian approximation's precision
    mean: Array  # the approximation's, whitened
    z: Array
    new_z: Array
    new_x: Array


@dataclass(frozen=True, eq=False)
class GammaChain(Bundle):
    """The data and the workspace of one chain.

    `counts` and `exposure` are by bin, and include the first bin's prior shape and rate.
    """

    counts: Array
    exposure: Array
    ring: int
    priors: Array
    curvature: Array  # the data's terms to second order are linear_term · x − curvature · x²/2
    linear_term: Array
    links: Array  # −log ζ between bins k − 1 and k; link 0 closes the ring
    work: ChainWork


class GammaChainKernel(Kernel):
    """The kernel of the gamma Markov chain, whose first height has the prior Gamma(`shape`,
    `rate`).
    """

    moves = ("gibbs", "smoothness", "collapsed", "level", "block", "joint")
    paper_moves = ("gibbs", "smoothness")
    work_limits = 18.0, 30_000.0
    tuning = 300

    def __init__(self, layout: BinLayout, shape: float, rate: float, ring: bool) -> None:
        self.layout, self.shape, self.rate, self.ring = layout, shape, rate, ring
        self.counts, exposure = self._with_prior(layout.counts, layout.exposure)
        # The kernel works in units in which the mean rate is 1.
        self.shift = float(np.log(self.counts.sum() / exposure.sum()))
        self.exposure = exposure * np.exp(self.shift)
        self.sweep_cost = 2 + 15 * ring + 0.15 * len(exposure)

    def _with_prior(self, counts: Array, exposure: Array) -> tuple[Array, Array]:
        counts[0] += self.shape
        exposure[0] += self.rate
        return counts, exposure

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        bins = len(self.counts)
        self.chain = GammaChain(
            counts=self.counts.copy(),
            exposure=self.exposure.copy(),
            ring=int(self.ring),
            priors=priors,
            curvature=np.zeros(bins),
            linear_term=np.zeros(bins),
            links=np.zeros(bins),
            work=zeros(ChainWork, bins, factor=(3, bins)),
        )
        self.centre, self.tuned = (self.counts + 0.5) / (self.exposure + 0.5), 0
        _recentre(self.centre, self.centre, 0.0, 0.0, self.chain)

    def set_data(self, counts: Array, exposure: Array) -> None:
        self.counts, exposure = self._with_prior(*self.layout.totals(counts, exposure))
        self.exposure = exposure * math.exp(self.shift)
        self.chain.counts[:], self.chain.exposure[:] = self.counts, self.exposure
        _recentre(self.centre, self.centre, 0.0, 0.0, self.chain)

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        sweep(rng, state[0], self.shift, hyper, self.chain, self.ledger, sweeps, tune)
        if tune:
            self.tuned += 1
            _recentre(self.centre, state[0], self.shift, 3 / (3 + self.tuned), self.chain)

    def tilt(self, state: list[Array], hyper: Array, logs: Array) -> float:
        state[0] += self.layout.means(logs)
        return 0.0

    def rescale(self, state: list[Array], hyper: Array, log_factor: float) -> float:
        state[0] += log_factor
        return 0.0

    def log_density(self, state: list[Array], hyper: Array) -> float:
        return log_joint(state[0] - self.shift, hyper, self.chain) - self.log_jacobian(hyper)


@compiled
def sweep(
    rng: Array,
    x: Array,
    shift: float,
    hyper: Array,
    chain: GammaChain,
    ledger: Array,
    sweeps: int,
    tune: bool,
) -> None:
    free = is_free(chain.priors[0]) or is_free(chain.priors[-1])
    _add(x, -shift)
    for count in range(sweeps):
        alone = not ledger[JOINT, ENABLED]  # without it, every other move runs in every sweep
        first, even = alone or count == 0, alone or count % 2 == 0
        if (ledger[GIBBS, ENABLED] or ledger[SMOOTHNESS, ENABLED]) and even:
            _draw_links(rng, x, hyper, chain)
            if free and ledger[SMOOTHNESS, ENABLED] and first:
                _update_given_links(rng, x, hyper, chain, ledger[SMOOTHNESS], tune)
            if ledger[GIBBS, ENABLED]:
                _draw_heights(rng, x, hyper, chain)
                count_untuned(ledger[GIBBS], True)
        if ledger[LEVEL, ENABLED] and even:
            _draw_level(rng, x, chain.counts, chain.exposure)
            count_untuned(ledger[LEVEL], True)
        if free and ledger[COLLAPSED, ENABLED]:
            _update_collapsed(rng, x, hyper, chain, ledger[COLLAPSED], tune)
        if ledger[BLOCK, ENABLED] or ledger[JOINT, ENABLED]:
            _update_whitened(rng, x, hyper, chain, ledger, tune)
    _add(x, shift)


@compiled
def log_joint(x: Array, hyper: Array, chain: GammaChain) -> float:
    return _log_joint(x, hyper, chain)


@compiled
def _recentre(centre: Array, x: Array, shift: float, gain: float, chain: GammaChain) -> None:
    """Move `centre` toward the rates by a share `gain`, and expand the data's terms around it."""
    for k in range(len(x)):
        centre[k] += gain * (vector.exp(min(max(x[k] - shift, -30.0), 30.0)) - centre[k])
        precision = chain.curvature[k] = chain.exposure[k] * centre[k]
        chain.linear_term[k] = precision * (vector.log(centre[k]) - 1) + chain.counts[k]


@helper
def _add(x: Array, change: float) -> None:
    for k in range(len(x)):
        x[k] += change


@helper
def _log_smoothness(hyper: Array, rough: float, chain: GammaChain) -> float:
    """Return the terms that hold α, as a density of log α."""
    steps = log_chain(rough, hyper[0], hyper[-1], len(chain.counts), chain.ring > 0)
    return log_priors_of_logs(chain.priors, hyper) + steps


@helper
def _roughness(x: Array, hyper: Array, chain: GammaChain) -> float:
    return roughness(x, hyper[-1] / (hyper[0] + hyper[-1]), chain.ring > 0, chain.work.terms)


@helper
def _log_joint(x: Array, hyper: Array, chain: GammaChain) -> float:
    prior = _log_smoothness(hyper, _roughness(x, hyper, chain), chain)
    return prior + log_data(x, chain.counts, chain.exposure, chain.work.terms)


@helper
def _draw_links(rng: Array, x: Array, hyper: Array, chain: GammaChain) -> None:
    """Draw 1/ζₖ ~ Gamma(α_ζ + α_ψ, α_ζ ψₖ₋₁ + α_ψ ψₖ): Eq. (10)."""
    links, log_zeta, log_psi = chain.links, math.log(hyper[0]), math.log(hyper[-1])
    for k in range(1 - chain.ring, len(x)):
        log_rate = log_add(log_zeta + x[k - 1], log_psi + x[k])
        links[k] = random.log_gamma(rng, hyper[0] + hyper[-1]) - log_rate


@helper
def _draw_heights(rng: Array, x: Array, hyper: Array, chain: GammaChain) -> None:
    """Draw ψₖ ~ Gamma(Hₖ + α_ψ + α_ζ, Eₖ + α_ψ/ζₖ + α_ζ/ζₖ₊₁): Eqs. (11) to (13).

    A bin at the end of an open chain lacks one link, and that link's terms.
    """
    counts, exposure, links = chain.counts, chain.exposure, chain.links
    bins, ring = len(x), chain.ring > 0
    for k in range(bins):
        before = links[k] if ring or k > 0 else -math.inf
        after = links[k + 1] if k + 1 < bins else links[0] if ring else -math.inf
        shape = counts[k] + hyper[-1] * (before > -math.inf) + hyper[0] * (after > -math.inf)
        top = max(before, after)  # factored out, since a tiny α puts ζ beyond a float's range
        if abs(top) < 300 or top == -math.inf:
            rate = exposure[k] + hyper[-1] * math.exp(before) + hyper[0] * math.exp(after)
            log_rate = math.log(rate)
        else:
            rate = hyper[-1] * math.exp(before - top) + hyper[0] * math.exp(after - top)
            log_rate = log_add(top + math.log(rate), math.log(exposure[k]))
        x[k] = random.log_gamma(rng, shape) - log_rate


@helper
def _log_given_links(
    hyper: Array, priors: Array, misfit: tuple[float, float], bins: int, ring: bool
) -> float:
    """Return log q̃(α) of Section 3.2. Each α enters through α^α e^(−α)/Γ(α) and its own misfit."""
    total = log_priors_of_logs(priors, hyper)
    for alpha, excess in ((hyper[0], misfit[0]), (hyper[-1], misfit[1])):
        constant = 0.5 * math.log(alpha) - stirling_rest(alpha)
        total += (bins if ring else bins - 1) * constant - alpha * excess
    return total - log_ring_constant(hyper[0], bins) if ring else total


@helper
def _update_given_links(
    rng: Array, x: Array, hyper: Array, chain: GammaChain, move: Array, tune: bool
) -> None:
    priors, links, ring = chain.priors, chain.links, chain.ring > 0
    left = right = 0.0
    for k in range(1 - chain.ring, len(x)):
        u, v = x[k - 1] + links[k], x[k] + links[k]
        left, right = left + math.expm1(u) - u, right + math.expm1(v) - v
    for j in range(len(hyper)):
        if is_free(priors[j]):
            before = _log_given_links(hyper, priors, (left, right), len(x), ring)
            old = propose_multiple(rng, hyper, j, move[SCALE])
            after = _log_given_links(hyper, priors, (left, right), len(x), ring)
            accepted = accept_or_restore(rng, after - before, hyper, j, old)
            count_proposal(move, accepted, tune, 0.44)


@helper
def _update_collapsed(
    rng: Array, x: Array, hyper: Array, chain: GammaChain, move: Array, tune: bool
) -> None:
    rough = _roughness(x, hyper, chain)
    current = _log_smoothness(hyper, rough, chain)
    for attempt in range(2):
        j = attempt % len(hyper)
        if is_free(chain.priors[j]):
            old = propose_multiple(rng, hyper, j, move[SCALE])
            if len(hyper) > 1:  # with one α the roughness does not depend on it
                rough = _roughness(x, hyper, chain)
            proposed = _log_smoothness(hyper, rough, chain)
            accepted = accept_or_restore(rng, proposed - current, hyper, j, old)
            current = proposed if accepted else current
            count_proposal(move, accepted, tune, 0.44)


@helper
def _draw_level(rng: Array, x: Array, counts: Array, exposure: Array) -> None:
    """Draw a common factor of all ψ. The steps do not feel it, so it is Gamma(Σ Hₖ, Σ Eₖ ψₖ)."""
    top, shape, rate = -math.inf, 0.0, 0.0
    for k in range(len(x)):
        top = max(top, x[k]) if exposure[k] else top
    for k in range(len(x)):
        if exposure[k]:
            shape, rate = shape + counts[k], rate + exposure[k] * math.exp(x[k] - top)
    _add(x, random.log_gamma(rng, shape) - math.log(rate) - top)


@helper
def _approximate(hyper: Array, chain: GammaChain, factor: Array, mean: Array) -> float:
    """Factorise the Gaussian approximation at `hyper`, whiten its mean, and return its log-root."""
    # A step's variance is ψ'(α_ζ) + ψ'(α_ψ), and the trigamma function is near 1/α + 1/(2α²).
    variance = 1 / hyper[0] + 0.5 / hyper[0] ** 2 + 1 / hyper[-1] + 0.5 / hyper[-1] ** 2
    log_determinant = gaussian.factorise(chain.curvature, 1 / variance, chain.ring > 0, factor)
    gaussian.solve_lower(factor, chain.linear_term, mean)
    return log_determinant


@helper
def _update_whitened(
    rng: Array, x: Array, hyper: Array, chain: GammaChain, ledger: Array, tune: bool
) -> None:
    """Make the block and joint moves, on the residuals z of x = mean(α) + root(α) z.

    In (z, log α) the target gains the Jacobian |root(α)|. Both proposals leave the standard normal
    law of z unchanged, so what is accepted or rejected is the target's ratio to that law.
    """
    bins, work = len(x), chain.work
    factor, mean, z, new_z, new_x = work.factor, work.mean, work.z, work.new_z, work.new_x
    log_determinant = _approximate(hyper, chain, factor, mean)
    gaussian.whiten(factor, x, z)
    vector.add_multiple(-1.0, mean, z)
    current = _log_joint(x, hyper, chain) - log_determinant + vector.dot(z, z) / 2
    for attempt in range(4):  # the block moves come first, while the factor is that of `hyper`
        joint, j = attempt >= 2, attempt % len(hyper)
        move, old = ledger[JOINT if joint else BLOCK], hyper[j]
        if not move[ENABLED] or (joint and not is_free(chain.priors[j])):
            continue
        vector.copy(z, new_z)
        if joint:
            propose_multiple(rng, hyper, j, move[SCALE])
            log_determinant = _approximate(hyper, chain, factor, mean)
        else:
            fresh = move[SCALE] = min(move[SCALE], 1.0)
            kept = math.sqrt(1 - fresh**2)
            for k in range(bins):
                new_z[k] = kept * z[k] + fresh * random.normal(rng)
        for k in range(bins):
            new_x[k] = new_z[k] + mean[k]
        gaussian.colour(factor, new_x, new_x)
        proposed = _log_joint(new_x, hyper, chain) - log_determinant + vector.dot(new_z, new_z) / 2
        accepted = accept_or_restore(rng, proposed - current, hyper, j, old)
        if accepted:
            current = proposed
            vector.copy(new_x, x)
            vector.copy(new_z, z)
        count_proposal(move, accepted, tune, 0.4 if joint else 0.3)
