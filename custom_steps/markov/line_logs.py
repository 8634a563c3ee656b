"""Σ log(a + b tᵢ) over any run of sorted times, in about log n steps.

Blocks of 32, 128, 512, … events keep the moments of their times. Where the line changes by under
an eighth across half a block, the logarithm's series in those moments is exact to rounding.
"""

import math

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper

# The smallest blocks hold 2 to this power of events. A judgement.
LEAF_BITS = 5
# The terms of the logarithm's series, which are enough for the largest change below.
SERIES_ORDER = 12
# The series is used where the line changes by a smaller share than this across half a block.
MOST_RELATIVE_CHANGE = 1 / 8
CENTRE, HALF_WIDTH = range(2)  # a block's series follows them in its row


def moment_tree(times: Array) -> tuple[Array, Array]:
    """Return a row per block (its centre, half-width and series), and each level's first row."""
    levels, size = [np.zeros((0, 2 + SERIES_ORDER))], 2**LEAF_BITS
    while size <= len(times):
        blocks = times[: len(times) // size * size].reshape(-1, size)
        centre, half = (blocks[:, -1] + blocks[:, 0]) / 2, (blocks[:, -1] - blocks[:, 0]) / 2
        x = (centre[:, None] - blocks) / np.maximum(half, 1e-300)[:, None]
        columns, power = [centre, half], np.ones_like(x)
        for p in range(1, SERIES_ORDER + 1):
            power *= x
            columns.append(-power.sum(axis=1) / p)
        levels.append(np.column_stack(columns))
        size *= 4
    return np.vstack(levels), np.cumsum([len(level) for level in levels])[:-1]


@helper
def line_logs(
    times: Array,
    tree: Array,
    levels: Array,
    first: int,
    stop: int,
    start: float,
    slope: float,
    origin: float,
) -> float:
    """Return Σ log(start + slope (tᵢ − origin)) for first ≤ i < stop; −∞ unless all are
    positive.
    """
    if not min(slope * (times[first] - origin), slope * (times[stop - 1] - origin)) > -start:
        return -math.inf
    total, i = 0.0, first
    while i < stop:
        level = -1
        while level + 1 < len(levels):
            size = 1 << (LEAF_BITS + 2 * level + 2)
            if i & (size - 1) or i + size > stop:
                break
            level += 1
        while level >= 0:
            bits = LEAF_BITS + 2 * level
            row = tree[levels[level] + (i >> bits)]
            middle = start + slope * (row[CENTRE] - origin)
            ratio = slope * row[HALF_WIDTH] / middle
            if abs(ratio) < MOST_RELATIVE_CHANGE:
                series = 0.0
                for p in range(SERIES_ORDER + 1, 1, -1):
                    series = (series + row[p]) * ratio
                total, i = total + series + (1 << bits) * math.log(middle), i + (1 << bits)
                break
            level -= 1
        if level < 0:
            end, product = min(stop, ((i >> LEAF_BITS) + 1) << LEAF_BITS), 1.0
            for t in times[i:end]:
                product *= start + slope * (t - origin)
                if not 1e-150 < product < 1e150:
                    total, product = total + math.log(product), 1.0
            total, i = total + math.log(product), end
    return total
