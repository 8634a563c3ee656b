"""Which of a table's first rows are titles, which is the header, and where the data begin."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from pymc_intensity.events.readers.cells import is_value, kind_of_cell, plain

Grid: TypeAlias = Sequence[Sequence[str]]


class Head(NamedTuple):
    """Rows by their place from 0. The `doubtful` ones are titles that could also be data."""

    header: int | None
    first: int
    doubtful: Sequence[int] = ()


def row_naming(rows: Grid, names: Sequence[str]) -> int | None:
    wanted = set(map(plain, names))
    found = (
        k
        for k, row in enumerate(rows)
        if wanted <= {plain(cell).lstrip("# ") for cell in row} | set(map(plain, row))
    )
    return next(found, None) if wanted else None


def _kinds(rows: Grid) -> list[tuple[str, ...]]:
    """Of each cell. Digits in a pattern that most of a column shares are a time in some format."""

    def pattern(cell: str) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))

    shared = Counter((j, pattern(cell)) for row in rows for j, cell in enumerate(row))
    most = max(2, sum(map(any, rows)) / 2)

    def kind(j: int, cell: str) -> str:
        if is_value(cell):
            return kind_of_cell(cell)
        coded = sum(map(str.isdigit, cell)) > 3 and shared[j, pattern(cell)] >= most
        return "code" if coded else ""

    return [_trimmed([kind(j, cell) for j, cell in enumerate(row)]) for row in rows]


def _trimmed(kinds: list[str]) -> tuple[str, ...]:
    while kinds and not kinds[-1]:
        kinds.pop()
    return tuple(kinds)


def find_head(rows: Grid, names: Sequence[str]) -> Head:
    """`names` are columns that the header must hold."""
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
            for k, own in enumerate(kinds)
            if own and (filled[k] > _usual(kinds, filled) / 2 or own == typical[: len(own)])
        )
        return Head(None, next(fitting))
    above = [k for k in range(header) if filled[k] and not rows[k][0].startswith("#")]
    alike = [k for k in above if typical and kinds[k] == typical]
    words = {(j, cell) for row in rows[header + 1 :] for j, cell in enumerate(row)}
    known = all(
        (j < len(typical) and typical[j]) or not cell or (j, cell) in words
        for k in alike
        for j, cell in enumerate(rows[k])
    )
    if len(alike) > 2 or (alike == above and known and (len(alike) > 1 or header - 1 in alike)):
        return Head(header, alike[0])
    return Head(header, header + 1, alike)


def _usual(kinds: list[tuple[str, ...]], filled: list[int]) -> int:
    """How many cells a row of data most often fills."""
    counted = [n for n, own in zip(filled, kinds, strict=True) if own] or [n for n in filled if n]
    return Counter(counted).most_common(1)[0][0] if counted else 0


def _unnamed_header(kinds: list[tuple[str, ...]], filled: list[int]) -> int | None:
    usual = _usual(kinds, filled)
    full = [k for k, own in enumerate(kinds) if own and filled[k] > usual / 2]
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
    # Of a header and a row of units, the first; of a title and a lone column's header, the last.
    header = texts[-1]
    while usual > 1 and header - 1 in texts and filled[header - 1] >= filled[header]:
        header -= 1
    return header
