"""A file or a DataFrame as a table with named columns, whose index is the row's number in it."""

import codecs
import csv
import gzip
import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_intensity.events.readers import dialect
from pymc_intensity.events.readers.dialect import SINGLE, SPACES, plain

MAX_BYTES, SAMPLE_BYTES, SAMPLE_ROWS = 2**30, 2**22, 200


@dataclass
class Source:
    """`names` are the columns asked for, and `values` other text that should be there."""

    source: Any
    names: Sequence[str] = ()
    values: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    sheet: Any = None
    guessed: bool = False

    @property
    def title(self) -> str:
        name = (
            self.source if isinstance(self.source, str | Path) else getattr(self.source, "name", 0)
        )
        return Path(name).name if isinstance(name, str | Path) else "the table"

    def tables(self, rows: int | None = None) -> Iterator[pd.DataFrame]:
        """The whole table, or with `rows` its parts, and then with no limit on the size."""
        if isinstance(self.source, pd.DataFrame | pd.Series):
            yield _typed(pd.DataFrame(self.source))
            return
        with self._opened(limited=rows is None) as file:
            head = file.read(SAMPLE_BYTES)
            file.seek(0)
            if not head.strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"):
                raise ValueError(f"{self.title} is empty.")
            if head.startswith(b"\xd0\xcf\x11\xe0"):
                raise ValueError(
                    f"{self.title} is an old or encrypted Excel file: save it as xlsx."
                )
            try:
                if head.startswith(b"PK\x03\x04"):
                    yield self._workbook(file)
                elif head.startswith(b"PAR1"):
                    yield from _parquet(file, rows)
                else:
                    yield from self._text(file, head, rows)
            except UnicodeError as error:
                raise ValueError(
                    f"{self.title} is not {self.encoding} ({error}): pass encoding=."
                ) from None
            except (
                zipfile.BadZipFile,
                KeyError,
                EOFError,
                csv.Error,
                pd.errors.ParserError,
            ) as error:
                raise ValueError(f"{self.title} cannot be read: {str(error).strip()}") from None

    def _opened(self, limited: bool) -> Any:
        file: Any
        if hasattr(self.source, "read"):
            content = self.source.read(MAX_BYTES + 1)
            file = io.BytesIO(content.encode() if isinstance(content, str) else content)
        elif isinstance(self.source, str | Path):
            file = Path(self.source).expanduser().open("rb")
        else:
            raise TypeError(
                f"source must be a path, a file or a DataFrame, not {type(self.source).__name__}."
            )
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        if zipped:
            raw, file = file, gzip.GzipFile(fileobj=file)
            file.myfileobj = raw  # so that it is closed too
        if limited or hasattr(self.source, "read"):
            file.seek(MAX_BYTES)
            if file.read(1):
                file.close()
                raise _too_large(self.title)
            file.seek(0)
        return file

    def _workbook(self, file: IO[bytes]) -> pd.DataFrame:
        if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
            raise _too_large(self.title)
        book = pd.ExcelFile(file, engine="openpyxl")
        sheets = [
            n for n in book.sheet_names if self.sheet is None or plain(n) == plain(self.sheet)
        ]
        cells = {
            n: pd.read_excel(book, n, header=None, dtype=object, na_filter=False) for n in sheets
        }
        grids = {name: table.map(_cell_text) for name, table in cells.items() if table.size}
        if len(grids) > 1 and self.names:
            wanted = set(map(plain, self.names))
            grids = {
                n: g
                for n, g in grids.items()
                if wanted <= set(map(plain, g[:SAMPLE_ROWS].to_numpy().flat))
            }
        if len(grids) != 1:
            raise ValueError(
                f"{self.title} has the sheets {book.sheet_names}: choose one with sheet=."
            )
        (grid,) = grids.values()
        sample = grid[:SAMPLE_ROWS].to_numpy().tolist()
        header, first = dialect.find_header(sample, self.names)
        return _named(grid[first:], None if header is None else sample[header], 1)

    def _text(self, file: IO[bytes], head: bytes, rows: int | None) -> Iterator[pd.DataFrame]:
        if self.encoding is None:
            expected = [*self.names, *self.values]
            self.encoding, self.guessed = dialect.find_encoding(head, _is_utf8(file), expected)
        try:
            errors = "replace" if self.guessed else "strict"
            text = io.TextIOWrapper(file, self.encoding, errors)
        except LookupError:
            raise ValueError(f"encoding is {self.encoding!r}, which is not known.") from None
        lines = [line.rstrip("\n").lstrip("\ufeff") for line in itertools.islice(text, SAMPLE_ROWS)]
        text.seek(0)
        if any("\x00" in line for line in lines):
            raise ValueError(f"{self.title} is not text, xlsx or Parquet.")
        if re.match(r'\s*(\{\s*"|\[\s*\{)', "".join(lines[:20])):
            yield from _json(text, "".join(lines).lstrip().startswith("["), rows)
            return
        if hint := re.fullmatch(r'"?sep=(.)"?', lines[0], re.I):
            self.delimiter, lines[0] = self.delimiter or hint[1], ""
        given = {"\\t": "\t", "tab": "\t", " ": SPACES}.get(self.delimiter or "", self.delimiter)
        self.delimiter = given or dialect.find_delimiter(lines, self.names)
        if len(self.delimiter) > 1 and self.delimiter not in (SINGLE, SPACES):
            raise ValueError(f"delimiter must be one character, {SPACES!r} or {SINGLE!r}.")
        sample = [row for line in lines for row in dialect.split([line], self.delimiter) or [[]]]
        header, first = dialect.find_header(sample, self.names)
        names = None if header is None else sample[header]
        if names and self.delimiter == SPACES and names[0] == "#":
            names = names[1:]
        width = max(map(len, [names or [], *sample[first:]])) + 1
        for _ in range(first):
            text.readline()
        parts = pd.read_csv(
            text,
            sep={SPACES: r"\s+", SINGLE: "\x1f"}.get(self.delimiter, self.delimiter),
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=rows or 2**62,
            low_memory=False,
        )
        yield from (_named(part.fillna(""), names, first + 1, strict=True) for part in parts)


def _too_large(title: str) -> ValueError:
    return ValueError(
        f"{title} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit. "
        "count_events reduces a log of any size to counts per interval."
    )


def _is_utf8(file: IO[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(iter(lambda: file.read(SAMPLE_BYTES), b""), "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    finally:
        file.seek(0)
    return True


def _cell_text(value: Any) -> str:
    if isinstance(value, float):  # with an exponent, so that 1.234 is never taken for thousands
        return "" if value != value else f"{value!r}e0" if "e" not in repr(value) else repr(value)
    return str(value).strip()


def _named(
    table: pd.DataFrame, names: Sequence[str] | None, first: int, strict: bool = False
) -> pd.DataFrame:
    """With its header's names, or else numbers, and without its empty rows."""
    table, filled = table.set_axis(table.index + first), table != ""
    beyond = filled.iloc[:, len(names or table.columns) :].any(axis=1).to_numpy()
    if strict and beyond.any():
        raise ValueError(
            f"Row {table.index[beyond.argmax()]} has more cells than the header. "
            "Quote cells that hold the delimiter, or pass delimiter=."
        )
    labels = [
        (names[k] if names and k < len(names) else "") or str(k + 1) for k in range(table.shape[1])
    ]
    kept = [k for k, label in enumerate(labels) if label != str(k + 1) or filled.iloc[:, k].any()]
    return table.set_axis(labels, axis=1).iloc[filled.any(axis=1).to_numpy(), kept]


def _typed(table: pd.DataFrame, first: int = 1) -> pd.DataFrame:
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) or any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    table = table.set_axis(range(first, first + len(table))).set_axis(
        list(map(str, table.columns)), axis=1
    )
    return table.dropna(how="all") if table.shape[1] > 1 else table


def _parquet(file: IO[bytes], rows: int | None) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    stored, first = parquet.ParquetFile(file), 1
    groups = map(stored.metadata.row_group, range(stored.num_row_groups))
    if rows is None and sum(group.total_byte_size for group in groups) > MAX_BYTES:
        raise _too_large("The Parquet file")
    for part in stored.iter_batches(rows) if rows else [stored.read()]:
        yield _typed(part.to_pandas(), first)
        first += len(part)


def _json(text: IO[str], array: bool, rows: int | None) -> Iterator[pd.DataFrame]:
    def parsed(number: int, line: str) -> Any:
        try:
            return json.loads(line) if line.strip() else {}
        except ValueError as error:
            raise ValueError(f"Row {number} is not JSON: {error}.") from None

    records = (
        iter(parsed(1, text.read())) if array else itertools.starmap(parsed, enumerate(text, 1))
    )
    first = 1
    while part := list(itertools.islice(records, rows)):
        yield _typed(pd.json_normalize(part), first)
        first += len(part)
