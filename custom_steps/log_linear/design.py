"""This module stores the effects' design matrix X in a factored form, and multiplies by it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.numerics import vector


@dataclass(frozen=True, eq=False)
class Design(Bundle):
    """The design X = B T, where each row of B has a few entries, and each row of T (`table`) a run.

    An hour of a year then costs one look-up for the daily cycle, however many waves that has.
    """

    index: Array  # by (entry, row), a row of the table
    loading: Array  # by (entry, row), its weight
    uniform: Array  # by entry, whether all rows have the same index
    table: Array
    first: Array  # by row of the table, its run of columns
    stop: Array
    values: Array  # scratch: T β

    @classmethod
    def of(cls, index: Array, loading: Array, table: Array) -> Self:
        used = table != 0
        stop = table.shape[1] - used[:, ::-1].argmax(axis=1)
        uniform = (index == index[:, :1]).all(axis=1).astype(np.int64)
        runs = used.argmax(axis=1) * used.any(axis=1), stop * used.any(axis=1)
        return cls(index.astype(np.uint32), loading, uniform, table, *runs, np.zeros(len(table)))

    def lookup(self) -> sparse.csr_array:
        """Return B as a sparse matrix."""
        entries, rows = self.index.shape
        compressed_rows = (
            self.loading.T.ravel(),
            self.index.T.ravel(),
            np.arange(rows + 1) * entries,
        )
        return sparse.csr_array(compressed_rows, (rows, len(self.table)))


@helper
def multiply(design: Design, effects: Array, out: Array) -> None:
    """Fill `out` with X β."""
    values = design.values
    for m in range(len(values)):
        run = design.table[m, design.first[m] : design.stop[m]]
        values[m] = vector.dot(run, effects[design.first[m] :])
    vector.fill(out, 0.0)
    for j in range(len(design.index)):
        index, loading = design.index[j], design.loading[j]
        if design.uniform[j]:
            vector.add_multiple(values[index[0]], loading, out)
        else:
            for i in range(len(out)):
                out[i] += loading[i] * values[index[i]]


@helper
def multiply_transposed(design: Design, by_row: Array, out: Array) -> None:
    """Fill `out` with Xᵀ `by_row`."""
    values = design.values
    vector.fill(values, 0.0)
    for j in range(len(design.index)):
        index, loading = design.index[j], design.loading[j]
        if design.uniform[j]:
            values[index[0]] += vector.dot(loading, by_row)
        else:
            for i in range(len(by_row)):
                values[index[i]] += loading[i] * by_row[i]
    vector.fill(out, 0.0)
    for m in range(len(values)):
        first = design.first[m]
        vector.add_multiple(values[m], design.table[m, first:], out[first : design.stop[m]])
