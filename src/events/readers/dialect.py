"""How a text file is laid out: its encoding, its delimiter and where its header is."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")]
MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp1254")
CODE_PAGES_ASIAN = ("cp932", "gb18030", "euc_kr", "big5")
SPACES, SINGLE = "whitespace", "none"
DELIMITERS = (";", "\t", "|", ",", SINGLE, SPACES)
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,'\u00a0\u202f]\d{3})+([.,]\d+)?)(e[-+]?\d+)?", re.I
)
WORDY_DATE = rf"([a-z]+,? )?(\d\d?[-. ]+({MONTHS})[a-z]*[-,. ]+|({MONTHS})[a-z.]* \d\d?[a-z]*,? )"
DATE = r"\d{4}-?w\d\d(-?\d)?|\d{4}-\d\d|\d{8}t\d{4,6}|\d{1,4}[-./] ?\d\d?[-./] ?\d{1,4}"
CLOCK = r"\d+:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?"
ZONE = r"(z|utc|gmt)?([-+]\d\d(:?\d\d)?)?"
MOMENT = re.compile(rf"(?=.*\d)({DATE}|{WORDY_DATE}\d{{2,4}})?[,t ]*({CLOCK})? ?{ZONE}", re.I)


def plain(text: object) -> str:
    """Text without what does not tell two names apart: letter case, spacing and composition."""
    return " ".join(
        unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").casefold().split()
    )


def is_moment(text: str) -> bool:
    return len(text) > 3 and not NUMBER.fullmatch(text) and bool(MOMENT.fullmatch(text))


def is_value(text: str) -> bool:
    """Whether a cell holds a number or a time, as no header does."""
    return bool(NUMBER.fullmatch(text)) or is_moment(text)


def find_encoding(head: bytes, is_utf8: bool, expected: Sequence[str]) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. `expected` text tells code pages apart."""
    for mark, name in MARKS:
        if head.startswith(mark):
            return name, False
    if head[:4000].count(0) > len(head[:4000]) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", False
    if is_utf8:
        return "utf-8-sig", False
    telling = [plain(text) for text in expected if not text.isascii()]
    for name in (CODE_PAGES + CODE_PAGES_ASIAN) * bool(telling):
        text = plain(head.decode(name, "replace"))
        if all(word in text for word in telling):
            return name, False
    return "cp1252", True


def split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    if delimiter == SINGLE:
        return [[line.strip().strip('"')] for line in lines]
    if delimiter == SPACES:
        lines, delimiter = [re.sub(r"[ \t]+", " ", line).strip() for line in lines], " "
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in row] for row in rows]


def find_delimiter(lines: Sequence[str], names: Sequence[str]) -> str:
    """The one that shows the columns asked for, and gives most lines one number of cells."""
    lines = [line for line in lines if line.strip()]

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = [row for row in split(lines, delimiter) if any(row)]
        if delimiter == SINGLE:  # its header is free
            agreeing = sum(is_value(row[0]) for row in rows) + (not is_value(rows[0][0]))
        else:
            width, agreeing = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
            agreeing *= width > 1
        return agreeing > 0 and _row_naming(rows, names) is not None, agreeing

    return max(DELIMITERS, key=merit)


def _row_naming(rows: Sequence[Sequence[str]], names: Sequence[str]) -> int | None:
    wanted = set(map(plain, names))
    found = (
        k
        for k, row in enumerate(rows)
        if wanted <= {plain(cell).lstrip("# ") for cell in row} | set(map(plain, row))
    )
    return next(found, None) if wanted else None


def find_header(rows: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the row at which the data begin."""
    if (named := _row_naming(rows, names)) is not None:
        return named, named + 1
    filled = [sum(map(bool, row)) for row in rows]
    valued = [k for k, row in enumerate(rows) if any(map(is_value, row))]
    if not valued:
        return (first := filled.index(max(filled))), first + 1
    usual = Counter(filled[k] for k in valued).most_common(1)[0][0]
    full = [k for k in valued if filled[k] > usual / 2]
    kinds = [tuple(map(is_value, rows[k])) for k in full]
    typical = [
        k for k, kind in zip(full, kinds, strict=True) if kind == max(kinds, key=kinds.count)
    ]
    texts = [k for k, n in enumerate(filled) if n > usual / 2 and k not in valued]
    # A title may look like a row of data, but then an empty row parts it from the header.
    texts = [
        k
        for k in texts
        if k < typical[0] or (k < typical[min(2, len(typical) - 1)] and not filled[k - 1])
    ]
    if not texts:
        return None, full[0]
    # Of a header and a row of units, the first; of a title and a lone column's header, the last.
    header = texts[-1]
    while usual > 1 and header - 1 in texts and filled[header - 1] >= filled[header]:
        header -= 1
    return header, header + 1
