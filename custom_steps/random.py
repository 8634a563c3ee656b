"""Random numbers inside kernels.

The generator is Blackman and Vigna's xoshiro256++, and its state is an array of four integers.
Numba takes an array without running Python code, whereas a NumPy `Generator` costs about 15 µs a
call, in which a keyboard interrupt can strike.
"""

import math

import numpy as np

from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.events.checks import Array


def new_state(generator: np.random.Generator) -> Array:
    return generator.integers(1, 2**64, size=4, dtype=np.uint64)


def _ziggurat_edges(layers: int = 256, tail: float = 3.6541528853610088) -> Array:
    """Right ends of the equal-area layers that cover exp(−x²/2), from Marsaglia and Tsang."""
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
    """Uniform on (0, 1), without the ends."""
    return (np.int64(_bits(rng) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def integer(rng: Array, size: int) -> int:
    """Uniform on 0, …, size − 1."""
    return int(uniform(rng) * size)


@helper
def exponential(rng: Array) -> float:
    return -math.log(uniform(rng))


@helper
def accept(rng: Array, log_ratio: float) -> bool:
    """The Metropolis–Hastings decision. A ratio of NaN is rejected."""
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
    """The log of a Gamma(shape, 1) draw, exact even where the draw itself would underflow."""
    if shape >= 1:
        return math.log(_large_gamma(rng, shape))
    return math.log(_large_gamma(rng, shape + 1)) - exponential(rng) / shape


@helper
def categorical(rng: Array, log_weights: Array) -> int:
    """An index, with probability proportional to exp(log_weights)."""
    top, total = -math.inf, 0.0
    for value in log_weights:
        top = max(top, value)
    for value in log_weights:
        total += math.exp(value - top)
    left, last = uniform(rng) * total, 0
    for k in range(len(log_weights)):
        weight = math.exp(log_weights[k] - top)
        if weight > 0:
            left, last = left - weight, k
            if left < 0:
                break
    return last
