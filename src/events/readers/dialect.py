"""This module finds the encoding and the delimiter of a text file."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence

from pymc_intensity.events.readers.cells import is_value, plain
from pymc_intensity.events.readers.headers import row_naming

BYTE_ORDER_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")]
BYTE_ORDER_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp1254")
CODE_PAGES_ASIAN = ("cp932", "gb18030", "euc_kr", "big5")
# Two values of `delimiter` are words: for runs of white space, and for a single column.
SPACES = "whitespace"
SINGLE = "none"
DELIMITERS = (";", "\t", "|", ",", SINGLE, SPACES)


def find_encoding(head: bytes, is_utf8: bool, expected: Sequence[str]) -> tuple[str, bool]:
    """Return the encoding of a file that starts with `head`, and whether it is a guess.

    Text that is `expected` in the file, such as the columns' names, tells code pages apart.
    """
    for mark, name in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name, False
    if head[:4000].count(0) > len(head[:4000]) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", False
    if is_utf8:
        return "utf-8-sig", False
    non_ascii = [plain(text) for text in expected if not text.isascii()]
    for name in CODE_PAGES + CODE_PAGES_ASIAN if non_ascii else ():
        text = plain(head.decode(name, "replace"))
        if all(word in text for word in non_ascii):
            return name, False
    return "cp1252", True


def split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Split lines into rows of cells, without the spaces around each cell."""
    if delimiter == SINGLE:
        return [[line.strip().strip('"')] for line in lines]
    if delimiter == SPACES:
        lines, delimiter = [re.sub(r"[ \t]+", " ", line).strip() for line in lines], " "
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def find_delimiter(lines: Sequence[str], names: Sequence[str]) -> str:
    """Return the delimiter that reveals the columns `names`, and splits most lines alike."""
    lines = [line for line in lines if line.strip()]

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = [row for row in split(lines, delimiter) if any(row)]
        # A single column's header holds no value, but counts as agreeing.
        if delimiter == SINGLE:
            agreeing = sum(is_value(row[0]) for row in rows) + (not is_value(rows[0][0]))
        else:
            width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
            agreeing *= width > 1
        return agreeing > 0 and row_naming(rows, names) is not None, agreeing

    return max(DELIMITERS, key=merit)
