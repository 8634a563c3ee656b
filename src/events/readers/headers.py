"""This module finds a table's titles, its header, and the row in which its data begin.

It is a heuristic of our own: rows of data share one pattern of numbers, dates and text, which
titles and headers lack.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from pymc_intensity.events.readers.cells import is_value, kind_of_cell, plain

Grid: TypeAlias = Sequence[Sequence[str]]


class Head(NamedTuple):
    """The positions of the header and of the first row of data, counted from 0.

    The `doubtful` rows were taken as titles, but could also be data.
    """

    header: int | None
    first: int
    doubtful: Sequence[int] = ()


def row_naming(rows: Grid, names: Sequence[str]) -> int | None:
    """Return the position of the first row that holds all the `names`, or None."""
    wanted = set(map(plain, names))
    positions = (
        k
        for k, row in enumerate(rows)
        if wanted <= {plain(cell).lstrip("# ") for cell in row} | set(map(plain, row))
    )
    return next(positions, None) if wanted else None


def _kinds(rows: Grid) -> list[tuple[str, ...]]:
    """Return the kind of each cell, row by row, with "" for text.

    Digits in a pattern that most of a column shares are taken as a time in an unknown format, of
    the kind "code".
    """

    def pattern(cell: str) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))

    shared = Counter((j, pattern(cell)) for row in rows for j, cell in enumerate(row))
    fewest_sharing = max(2, sum(map(any, rows)) / 2)

    def kind(j: int, cell: str) -> str:
        if is_value(cell):
            return kind_of_cell(cell)
        coded = sum(map(str.isdigit, cell)) > 3 and shared[j, pattern(cell)] >= fewest_sharing
        return "code" if coded else ""

    return [_trimmed([kind(j, cell) for j, cell in enumerate(row)]) for row in rows]


def _trimmed(kinds: list[str]) -> tuple[str, ...]:
    while kinds and not kinds[-1]:
        kinds.pop()
    return tuple(kinds)


def find_head(rows: Grid, names: Sequence[str]) -> Head:
    """Find the header and the first row of data. `names` are columns that the header must hold."""
    kinds, filled = _kinds(rows), [sum(map(bool, row)) for row in rows]
    header = row_naming(rows, names)
    if header is None:
        header = _unnamed_header(kinds, filled)
    below = Counter(kind for kind in kinds[0 if header is None else header + 1 :] if kind)
    typical = below.most_common(1)[0][0] if below else ()
    if header is None:
        # A row with few cells is data too, if those few are what the other rows have there.
        fitting = (
            k
            for k, row_kinds in enumerate(kinds)
            if row_kinds
            and (filled[k] > _usual(kinds, filled) / 2 or row_kinds == typical[: len(row_kinds)])
        )
        return Head(None, next(fitting))
    above = [k for k in range(header) if filled[k] and not rows[k][0].startswith("#")]
    alike = [k for k in above if typical and kinds[k] == typical]
    words = {(j, cell) for row in rows[header + 1 :] for j, cell in enumerate(row)}
    labels_recur_below = all(
        (j < len(typical) and typical[j]) or not cell or (j, cell) in words
        for k in alike
        for j, cell in enumerate(rows[k])
    )
    if len(alike) > 2 or (
        alike == above and labels_recur_below and (len(alike) > 1 or header - 1 in alike)
    ):
        return Head(header, alike[0])
    return Head(header, header + 1, alike)


def _usual(kinds: list[tuple[str, ...]], filled: list[int]) -> int:
    """Return the number of cells that a row of data most often fills."""
    counted = [n for n, row_kinds in zip(filled, kinds, strict=True) if row_kinds] or [
        n for n in filled if n
    ]
    return Counter(counted).most_common(1)[0][0] if counted else 0


def _unnamed_header(kinds: list[tuple[str, ...]], filled: list[int]) -> int | None:
    """Guess the header's position when no column was named, or return None if there is none."""
    usual = _usual(kinds, filled)
    full = [k for k, row_kinds in enumerate(kinds) if row_kinds and filled[k] > usual / 2]
    if not full:
        return next(k for k, n in enumerate(filled) if n >= usual)
    commonest = Counter(kinds[k] for k in full).most_common(1)[0][0]
    typical = [k for k in full if kinds[k] == commonest]
    # A title may look like a row of data, but then an empty row parts it from the header.
    texts = [
        k
        for k, n in enumerate(filled)
        if n > usual / 2
        and not kinds[k]
        and (k < typical[0] or (k < typical[min(2, len(typical) - 1)] and not filled[k - 1]))
    ]
    if not texts:
        # A wide table's header holds times, above numbers.
        return full[0] if kinds[full[0]].count("dates") > 1 and "dates" not in commonest else None
    # Take the first of a header and a row of units, but the last of a title and the header of a
    # single column.
    header = texts[-1]
    while usual > 1 and header - 1 in texts and filled[header - 1] >= filled[header]:
        header -= 1
    return header
