"""Random numbers inside kernels.

The generator is Blackman and Vigna's xoshiro256++, and its state is an array of four integers.
Numba takes an array without running Python code, whereas a NumPy `Generator` costs about 15 µs a
call, in which a keyboard interrupt can strike.
"""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper, log_add


def new_state(generator: np.random.Generator) -> Array:
    return generator.integers(1, 2**64, size=4, dtype=np.uint64)


def _ziggurat_edges(layers: int = 256, tail: float = 3.6541528853610088) -> Array:
    """Return right ends of the equal-area layers that cover exp(−x²/2), from Marsaglia and
    Tsang.
    """
    height = math.exp(-(tail**2) / 2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / height, tail]
    while len(edges) < layers:
        edges.append(math.sqrt(-2 * math.log(math.exp(-(edges[-1] ** 2) / 2) + area / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _ziggurat_edges()
HEIGHTS = np.exp(-(EDGES**2) / 2)


@helper
def _bits(rng: Array) -> np.uint64:
    a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    total = a + d
    result = ((total << np.uint64(23)) | (total >> np.uint64(41))) + a
    c ^= a
    d ^= b
    rng[0] = a ^ d
    rng[1] = b ^ c
    rng[2] = c ^ (b << np.uint64(17))
    rng[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return result


@helper
def uniform(rng: Array) -> float:
    """Draw uniformly from (0, 1), without the ends."""
    return (np.int64(_bits(rng) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def integer(rng: Array, size: int) -> int:
    """Draw uniformly from 0, …, size − 1."""
    return int(uniform(rng) * size)


@helper
def exponential(rng: Array) -> float:
    return -math.log(uniform(rng))


@helper
def accept(rng: Array, log_ratio: float) -> bool:
    """Make the Metropolis–Hastings decision. A ratio of NaN is rejected."""
    return -exponential(rng) < log_ratio


@helper
def normal(rng: Array) -> float:
    while True:
        bits = _bits(rng)
        layer = np.int64(bits & np.uint64(255))
        x = ((np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-51 - 1) * EDGES[layer]
        if abs(x) < EDGES[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = exponential(rng) / EDGES[1]
                if 2 * exponential(rng) > beyond * beyond:
                    return math.copysign(EDGES[1] + beyond, x)
        height = HEIGHTS[layer] + uniform(rng) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x


@helper
def _large_gamma(rng: Array, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(rng)
        v = 1 + c * x
        if v > 0:
            v, u, square = v * v * v, uniform(rng), x * x
            if u < 1 - 0.0331 * square * square:
                return d * v
            if math.log(u) < square / 2 + d * (1 - v + math.log(v)):
                return d * v


@helper
def log_gamma(rng: Array, shape: float) -> float:
    """Draw the log of a Gamma(shape, 1) draw, exact even where the draw itself would underflow."""
    if not 0 <= shape < math.inf:  # the rejection loop would never end
        return math.nan
    if shape >= 1:
        return math.log(_large_gamma(rng, shape))
    return math.log(_large_gamma(rng, shape + 1)) - exponential(rng) / shape


@helper
def log_beta(rng: Array, first: float, second: float) -> tuple[float, float]:
    """Draw x ~ Beta(first, second), and return log x and log(1 − x)."""
    # Jöhnk's method needs no gamma draws, and at such shapes it keeps over 60% of its pairs.
    is_small = first > 0 and second > 0 and first + second < 1.5
    while True:
        if is_small:
            x, y = -exponential(rng) / first, -exponential(rng) / second
        else:
            x, y = log_gamma(rng, first), log_gamma(rng, second)
        total = log_add(x, y)
        if not (is_small and total > 0):
            return x - total, y - total


@helper
def categorical(rng: Array, log_weights: Array) -> int:
    """Draw an index, with probability proportional to exp(log_weights)."""
    top, total = -math.inf, 0.0
    for value in log_weights:
        top = max(top, value)
    for value in log_weights:
        total += math.exp(value - top)
    remaining, last = uniform(rng) * total, 0
    for k in range(len(log_weights)):
        weight = math.exp(log_weights[k] - top)
        if weight > 0:
            remaining, last = remaining - weight, k
            if remaining < 0:
                break
    return last


@helper
def pick(rng: Array, weights: Array, total: float) -> int:
    """Draw an index, with probability proportional to `weights`, which add up to `total`."""
    remaining, last = uniform(rng) * total, 0
    for k in range(len(weights)):
        if weights[k] > 0:
            remaining, last = remaining - weights[k], k
            if remaining < 0:
                break
    return last


@helper
def binomial(rng: Array, n: int, p: float) -> int:
    """Draw a binomial count: by inversion for a small mean, and else by Hörmann's transformed
    rejection.
    """
    flipped = p > 0.5
    p = 1 - p if flipped else p
    p = p if p > 0 else 0.0  # also for NaN, on which the rejection loop would never end
    odds = p / (1 - p)
    if n * p < 10:
        k, remaining = 0, uniform(rng)
        if remaining < 1 - n * p:  # at most the probability of 0, and cheaper
            return n if flipped else 0
        mass = math.exp(n * math.log1p(-p))
        while remaining > mass and k < n and mass > 0:
            remaining, mass, k = remaining - mass, mass * odds * (n - k) / (k + 1), k + 1
        return n - k if flipped else k
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(rng) - 0.5, uniform(rng)
        edge = 0.5 - abs(u)
        k = math.floor(min(max((2 * a / edge + b) * u + n * p + 0.5, -1.0), n + 1.0))
        if 0 <= k <= n:
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                break
            mode = math.floor((n + 1) * p)
            ratio = math.lgamma(mode + 1) + math.lgamma(n - mode + 1) + (k - mode) * math.log(odds)
            ratio -= math.lgamma(k + 1) + math.lgamma(n - k + 1)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)) <= ratio:
                break
    return n - k if flipped else k


@helper
def add_multinomial(rng: Array, n: int, weights: Array, counts: Array) -> None:
    """Share `n` among the indices in proportion to `weights`, which this overwrites."""
    for k in range(1, len(weights)):
        weights[k] += weights[k - 1]
    for k in range(len(weights) - 1, 0, -1):
        if n > 0 and weights[k] > weights[k - 1]:
            share = binomial(rng, n, 1 - weights[k - 1] / weights[k])
            counts[k] += share
            n -= share
    counts[0] += n
