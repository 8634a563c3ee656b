"""The sampler of the gamma Markov chain: Gugushvili et al., Section 3, and four further moves.

| move | updates |
| --- | --- |
| `gibbs` | ζ and then ψ, by Eqs. (10) to (13) |
| `smoothness` | α given ζ and ψ, by the random walk of Section 3.2 |
| `collapsed` | α given ψ alone |
| `level` | a common factor of all ψ, from its gamma conditional |
| `block` | all of log ψ, by a Crank–Nicolson step around a Gaussian approximation |
| `joint` | α and log ψ together, holding the approximation's whitened residuals fixed |

Beside `joint`, `smoothness` runs in a draw's first sweep only, and `gibbs` in every second.
ζ lives only within a sweep. `hyper` is (α,), or (α_ζ, α_ψ).
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_intensity.custom_steps import random
from pymc_intensity.custom_steps import tridiagonal as gaussian
from pymc_intensity.custom_steps.compiled import compiled, helper, log_add, stirling_rest
from pymc_intensity.custom_steps.densities import is_free, log_priors_of_logs
from pymc_intensity.custom_steps.gamma_chain_density import (
    log_chain,
    log_data,
    log_ring_constant,
    roughness,
)
from pymc_intensity.custom_steps.kernel import ENABLED, SCALE, Kernel, note
from pymc_intensity.events.checks import Array

GIBBS, SMOOTHNESS, COLLAPSED, LEVEL, BLOCK, JOINT = range(6)


class GammaChainKernel(Kernel):
    """`counts` and `exposure` per bin include the first bin's prior shape and rate."""

    moves = ("gibbs", "smoothness", "collapsed", "level", "block", "joint")
    paper_moves = ("gibbs", "smoothness")
    tuning = 300

    def __init__(self, counts: Array, exposure: Array, ring: bool) -> None:
        # The kernel works in units in which the mean rate is 1.
        self.shift = float(np.log(counts.sum() / exposure.sum()))
        self.counts, self.exposure = counts.astype(float), exposure * np.exp(self.shift)
        self.ring, self.sweep_cost = ring, 2 + 15 * ring + 0.15 * len(counts)

    def start(self, priors: Array, moves: Sequence[str]) -> None:
        super().start(priors, moves)
        self.work = np.zeros((8, len(self.counts)))
        self.centre, self.tuned = (self.counts + 0.5) / (self.exposure + 0.5), 0
        self._approximate()

    def _approximate(self) -> None:
        """The data's terms to second order around `centre`: a precision and a linear term a bin."""
        precision = self.exposure * self.centre
        linear = precision * np.log(self.centre) + self.counts - precision
        self.approximation = np.array([precision, linear])

    def run(self, rng: Array, state: list[Array], hyper: Array, sweeps: int, tune: bool) -> None:
        x = state[0]
        x -= self.shift
        data = self.counts, self.exposure, self.approximation, self.ring
        sweep(rng, x, hyper, self.priors, *data, self.ledger, self.work, sweeps, tune)
        if tune:
            self.tuned += 1
            self.centre += (np.exp(np.clip(x, -30, 30)) - self.centre) * 3 / (3 + self.tuned)
            self._approximate()
        x += self.shift

    def log_density(self, state: list[Array], hyper: Array) -> float:
        x = state[0] - self.shift
        data = self.counts, self.exposure, self.ring, self.work[0]
        density = compiled_log_joint(x, hyper, self.priors, *data)
        return density - self.log_jacobian(hyper)


@compiled
def sweep(
    rng: Array,
    x: Array,
    hyper: Array,
    priors: Array,
    counts: Array,
    exposure: Array,
    approximation: Array,
    ring: bool,
    ledger: Array,
    work: Array,
    sweeps: int,
    tune: bool,
) -> None:
    free = is_free(priors[0]) or is_free(priors[-1])
    for count in range(sweeps):
        beside = count if ledger[JOINT, ENABLED] else 0
        if (ledger[GIBBS, ENABLED] or ledger[SMOOTHNESS, ENABLED]) and beside % 2 == 0:
            _draw_links(rng, x, hyper, ring, work[0])
            if free and ledger[SMOOTHNESS, ENABLED] and not beside:
                _update_given_links(rng, x, hyper, priors, ring, work[0], ledger[SMOOTHNESS], tune)
            if ledger[GIBBS, ENABLED]:
                _draw_heights(rng, x, hyper, counts, exposure, ring, work[0])
                note(ledger[GIBBS], True, False, 0.0)
        if ledger[LEVEL, ENABLED]:
            _draw_level(rng, x, counts, exposure)
            note(ledger[LEVEL], True, False, 0.0)
        if free and ledger[COLLAPSED, ENABLED]:
            _update_collapsed(rng, x, hyper, priors, ring, work[0], ledger[COLLAPSED], tune)
        if ledger[BLOCK, ENABLED] or ledger[JOINT, ENABLED]:
            _update_whitened(
                rng, x, hyper, priors, counts, exposure, approximation, ring, ledger, work, tune
            )


@helper
def _share(hyper: Array) -> float:
    return hyper[-1] / (hyper[0] + hyper[-1])


@helper
def _log_smoothness(hyper: Array, priors: Array, rough: float, bins: int, ring: bool) -> float:
    """The terms that hold α, as a density of log α."""
    return log_priors_of_logs(priors, hyper) + log_chain(rough, hyper[0], hyper[-1], bins, ring)


@helper
def _draw_links(rng: Array, x: Array, hyper: Array, ring: bool, links: Array) -> None:
    """Eq. (10). `links[k]` is −log ζ between bins k − 1 and k; link 0 closes the ring."""
    log_zeta, log_psi = math.log(hyper[0]), math.log(hyper[-1])
    for k in range(0 if ring else 1, len(x)):
        log_rate = log_add(log_zeta + x[k - 1], log_psi + x[k])
        links[k] = random.log_gamma(rng, hyper[0] + hyper[-1]) - log_rate


@helper
def _draw_heights(
    rng: Array, x: Array, hyper: Array, counts: Array, exposure: Array, ring: bool, links: Array
) -> None:
    """Eqs. (11) to (13)."""
    bins = len(x)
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
    """log q̃(α) of Section 3.2. Each α enters through α^α e^(−α)/Γ(α) and its own misfit."""
    total = log_priors_of_logs(priors, hyper)
    for alpha, excess in ((hyper[0], misfit[0]), (hyper[-1], misfit[1])):
        constant = 0.5 * math.log(alpha) - stirling_rest(alpha)
        total += (bins if ring else bins - 1) * constant - alpha * excess
    return total - log_ring_constant(hyper[0], bins) if ring else total


@helper
def _update_given_links(
    rng: Array,
    x: Array,
    hyper: Array,
    priors: Array,
    ring: bool,
    links: Array,
    move: Array,
    tune: bool,
) -> None:
    left = right = 0.0
    for k in range(0 if ring else 1, len(x)):
        u, v = x[k - 1] + links[k], x[k] + links[k]
        left, right = left + math.expm1(u) - u, right + math.expm1(v) - v
    for j in range(len(hyper)):
        if is_free(priors[j]):
            old, before = hyper[j], _log_given_links(hyper, priors, (left, right), len(x), ring)
            hyper[j] *= math.exp(move[SCALE] * random.normal(rng))
            after = _log_given_links(hyper, priors, (left, right), len(x), ring)
            accepted = random.accept(rng, after - before)
            hyper[j] = hyper[j] if accepted else old
            note(move, accepted, tune, 0.44)


@helper
def _update_collapsed(
    rng: Array,
    x: Array,
    hyper: Array,
    priors: Array,
    ring: bool,
    work: Array,
    move: Array,
    tune: bool,
) -> None:
    rough = roughness(x, _share(hyper), ring, work)
    current = _log_smoothness(hyper, priors, rough, len(x), ring)
    for attempt in range(2):
        j = attempt % len(hyper)
        if is_free(priors[j]):
            old = hyper[j]
            hyper[j] *= math.exp(move[SCALE] * random.normal(rng))
            if len(hyper) > 1:  # with one α the share is always ½
                rough = roughness(x, _share(hyper), ring, work)
            proposed = _log_smoothness(hyper, priors, rough, len(x), ring)
            accepted = random.accept(rng, proposed - current)
            hyper[j], current = (hyper[j], proposed) if accepted else (old, current)
            note(move, accepted, tune, 0.44)


@helper
def _draw_level(rng: Array, x: Array, counts: Array, exposure: Array) -> None:
    """The steps do not feel a common factor, so its conditional is gamma."""
    top, shape, rate = -math.inf, 0.0, 0.0
    for k in range(len(x)):
        top = max(top, x[k]) if exposure[k] else top
    for k in range(len(x)):
        if exposure[k]:
            shape, rate = shape + counts[k], rate + exposure[k] * math.exp(x[k] - top)
    change = random.log_gamma(rng, shape) - math.log(rate) - top
    for k in range(len(x)):
        x[k] += change


@helper
def _approximate(
    hyper: Array, approximation: Array, ring: bool, factor: Array, mean: Array
) -> float:
    """Factorise the Gaussian approximation at `hyper`, and whiten its mean."""
    # A step's variance is ψ'(α_ζ) + ψ'(α_ψ), and the trigamma function is near 1/α + 1/(2α²).
    variance = 1 / hyper[0] + 0.5 / hyper[0] ** 2 + 1 / hyper[-1] + 0.5 / hyper[-1] ** 2
    log_determinant = gaussian.factorise(approximation[0], 1 / variance, ring, factor)
    gaussian.solve_lower(factor, approximation[1], mean)
    return log_determinant


@helper
def _update_whitened(
    rng: Array,
    x: Array,
    hyper: Array,
    priors: Array,
    counts: Array,
    exposure: Array,
    approximation: Array,
    ring: bool,
    ledger: Array,
    work: Array,
    tune: bool,
) -> None:
    """The block and joint moves, on the residuals z of x = mean(α) + root(α) z.

    In (z, log α) the target gains the Jacobian |root(α)|. Both proposals leave the standard normal
    law of z unchanged, so what is accepted or rejected is the target's ratio to that law.
    """
    bins = len(x)
    factor, mean, z, new_z, new_x = work[1:4], work[4], work[5], work[6], work[7]
    log_determinant = _approximate(hyper, approximation, ring, factor, mean)
    gaussian.whiten(factor, x, z)
    squares = 0.0
    for k in range(bins):
        z[k] -= mean[k]
        squares += z[k] ** 2
    current = (
        _log_joint(x, hyper, priors, counts, exposure, ring, work[0])
        - log_determinant
        + squares / 2
    )
    for attempt in range(3):
        j, move = (attempt - 1) % len(hyper), ledger[JOINT if attempt else BLOCK]
        if not move[ENABLED] or (attempt and not is_free(priors[j])):
            continue
        old, new_squares = hyper[j], 0.0
        if attempt:
            hyper[j] *= math.exp(move[SCALE] * random.normal(rng))
            log_determinant = _approximate(hyper, approximation, ring, factor, mean)
        move[SCALE] = move[SCALE] if attempt else min(move[SCALE], 1.0)
        fresh = 0.0 if attempt else move[SCALE]
        kept = math.sqrt(1 - fresh**2)
        for k in range(bins):
            new_z[k] = kept * z[k] + fresh * random.normal(rng) if fresh else z[k]
            new_squares += new_z[k] ** 2
            new_x[k] = new_z[k] + mean[k]
        gaussian.colour(factor, new_x, new_x)
        proposed = _log_joint(new_x, hyper, priors, counts, exposure, ring, work[0])
        proposed += new_squares / 2 - log_determinant
        accepted = random.accept(rng, proposed - current)
        if accepted:
            current = proposed
            for k in range(bins):
                x[k], z[k] = new_x[k], new_z[k]
        else:
            hyper[j] = old
        note(move, accepted, tune, 0.4 if attempt else 0.3)


@helper
def _log_joint(
    x: Array, hyper: Array, priors: Array, counts: Array, exposure: Array, ring: bool, work: Array
) -> float:
    rough = roughness(x, _share(hyper), ring, work)
    return _log_smoothness(hyper, priors, rough, len(x), ring) + log_data(x, counts, exposure, work)


compiled_log_joint = compiled(_log_joint)
