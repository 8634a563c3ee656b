"""This module reads a file or a DataFrame as a table with named columns.

The table's index is each row's number in the file, so that messages can point to it.
"""

import codecs
import csv
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.readers import containers, dialect, lines
from pymc_intensity.events.readers.cells import plain
from pymc_intensity.events.readers.dialect import SINGLE, SPACES
from pymc_intensity.events.readers.headers import Grid, find_head
from pymc_intensity.events.readers.texts import has_lost_digits

# The format and the encoding are detected from this many bytes at a time. A judgement.
SAMPLE_BYTES = 2**22
# The delimiter and the header are found from this many first rows. A judgement.
SAMPLE_ROWS = 200
# The errors that a damaged file can raise.
DAMAGED_FILE_ERRORS = zipfile.BadZipFile, zlib.error, lzma.LZMAError, KeyError, EOFError, csv.Error

# A row may have this many cells more than the header and still be skipped. A judgement.
SPARE_CELLS = 30
RAGGED = (
    "Row {} has more cells than the header. "
    "Quote cells that hold the delimiter, pass delimiter=, or pass skip_bad=True."
)


@contextmanager
def _rows_of_one_width(lines_before: int) -> Iterator[None]:
    """Turn the parser's complaint about a long row into advice."""
    try:
        yield
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise ValueError(RAGGED.format(int(line[1]) + lines_before)) from None
        raise


@dataclass
class Source:
    """A file or a DataFrame to be read, with the options for reading it.

    `columns` are those that the user asked for, and `values` is other text that should occur.
    Reading sets `layout` to "trials", "log" or "geojson" where it finds one, sets `guessed` if the
    encoding was a guess, and counts in `set_aside` the rows that hold no data.
    """

    source: Any
    columns: Sequence[object] = ()
    values: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    layout: str | None = None
    year: int | None = None
    skip_bad: bool = False
    guessed: bool = False
    rows: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)

    @property
    def title(self) -> str:
        """The file's name for messages, or "the table" if it has none."""
        name = (
            self.source if isinstance(self.source, str | Path) else getattr(self.source, "name", 0)
        )
        return Path(name).name if isinstance(name, str | Path) else "the table"

    @property
    def names(self) -> list[str]:
        """The columns that the user asked for by name, and not by number."""
        return [name for name in map(str, self.columns) if not name.isdecimal()]

    def tables(self, rows: int | None = None) -> Iterator[pd.DataFrame]:
        """Yield the whole table or, if `rows` is given, chunks of that many rows.

        Only a table that is read whole has a limit on its size.
        """
        if isinstance(self.source, pd.DataFrame | pd.Series):
            yield self._typed(pd.DataFrame(self.source))
            return
        try:
            with containers.opened(self.source, self.title, rows is None, self.sheet) as file:
                head = file.read(SAMPLE_BYTES)
                file.seek(0)
                if not head.strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"):
                    raise ValueError(f"{self.title} is empty.")
                if head.startswith(containers.ZIP):
                    yield self._workbook(file)
                elif head.startswith(b"PAR1"):
                    yield from self._parquet(file, rows)
                else:
                    with self._decoded(file, head) as text:
                        yield from self._text(text, rows)
        except UnicodeError as error:
            raise ValueError(
                f"{self.title} is not {self.encoding} ({error}): pass encoding=."
            ) from None
        except (*DAMAGED_FILE_ERRORS, pd.errors.ParserError) as error:
            raise ValueError(f"{self.title} cannot be read: {str(error).strip()}") from None

    def _workbook(self, file: IO[bytes]) -> pd.DataFrame:
        """Read the one sheet of an xlsx file that was chosen, or that has the named columns."""
        with pd.ExcelFile(file, engine="openpyxl") as book:
            all_sheets = book.sheet_names
            sheets = [n for n in all_sheets if self.sheet is None or plain(n) == plain(self.sheet)]
            cells = [
                pd.read_excel(book, n, header=None, dtype=object, na_filter=False) for n in sheets
            ]
        grids = [table.map(_cell_text) for table in cells if table.size]
        if len(grids) > 1 and self.names:
            wanted = set(map(plain, self.names))
            grids = [g for g in grids if wanted <= set(map(plain, g[:SAMPLE_ROWS].to_numpy().flat))]
        if len(grids) != 1:
            raise ValueError(f"{self.title} has the sheets {all_sheets}: choose one with sheet=.")
        grid = grids[0].set_axis(grids[0].index + 1)
        if self.layout == "trials":
            return self._trials(grid.to_numpy().tolist())
        names, header, first = self._head(grid[:SAMPLE_ROWS].to_numpy().tolist())
        return self._named(grid[first:], names, header)

    def _decoded(self, file: IO[bytes], head: bytes) -> IO[str]:
        if self.encoding is None:
            expected = [*self.names, *self.values]
            self.encoding, self.guessed = dialect.find_encoding(head, _is_utf8(file), expected)
        try:
            return io.TextIOWrapper(file, self.encoding, "replace" if self.guessed else "strict")
        except LookupError:
            raise ValueError(f"encoding is {self.encoding!r}, which is not known.") from None

    def _text(self, text: IO[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """Yield the tables of a text file, which may be JSON, a log, trials or delimited text."""
        top = [line.rstrip("\n").lstrip("\ufeff") for line in itertools.islice(text, SAMPLE_ROWS)]
        text.seek(0)
        if any("\x00" in line for line in top):
            raise ValueError(f"{self.title} is not text, xlsx or Parquet.")
        may_guess_format = self.delimiter is None and self.layout is None
        log = lines.log_pattern(top) if may_guess_format else None
        if re.match(r'\s*(\{\s*"|\[\s*\{)', "".join(top[:20])):
            records, is_map = lines.json_records(text, self.title)
            self.layout = "geojson" if is_map else self.layout
            while part := list(itertools.islice(records, rows)):
                yield self._typed(pd.json_normalize(part))
        elif log and set(map(plain, self.columns)) <= set(log.groupindex):
            self.layout = "log"
            tables = lines.log_tables(text, log, rows)
            if log is lines.SYSLOG:
                tables = lines.with_years(tables, self._first_year())
            yield from (self._named(table, list(table), None) for table in tables)
        elif self.layout == "trials" or (
            may_guess_format and not self.columns and lines.are_trials(top)
        ):
            yield self._trials([[x] if x[0] == "#" else lines.trial_cells(x) for x in text])
        else:
            yield from self._delimited(text, top, rows)

    def _first_year(self) -> int:
        if self.year is None:
            raise ValueError(
                f"{self.title} is a syslog, whose lines do not say their year, and the days of the "
                "week depend on it. Pass that of its first line as year=."
            )
        year, self.year = self.year, None  # which marks it as used
        return checks.positive_integer("year", year, 9999)

    def refuse_unused_year(self) -> None:
        if self.year is not None:
            raise ValueError(
                f"year= is for a syslog, whose lines have none. {self.title} is not one."
            )

    def _trials(self, grid: Grid) -> pd.DataFrame:
        """Return a table with a row for each trial. An empty line is a trial without events."""
        self.layout, self.rows = "trials", len(grid)
        kept = [k for k, row in enumerate(grid) if not (row and row[0].startswith("#"))]
        self.set_aside["comment"] = len(grid) - len(kept)
        while kept and not any(grid[kept[-1]]):
            self.set_aside["empty"] += 1
            kept.pop()
        width = max((len(grid[k]) for k in kept), default=0)
        padded = [[*grid[k], *[""] * (width - len(grid[k]))] for k in kept]
        return pd.DataFrame(padded, [k + 1 for k in kept])

    def _delimited(self, text: IO[str], top: list[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """Yield the tables of delimited text, whose first lines are `top`."""
        if hint := re.fullmatch(r'"?sep=(.)"?', top[0], re.I):
            self.delimiter, top[0] = self.delimiter or hint[1], ""
        stated_delimiter = {"\\t": "\t", "tab": "\t", " ": SPACES}.get(
            self.delimiter or "", self.delimiter
        )
        self.delimiter = stated_delimiter or dialect.find_delimiter(top, self.names)
        if len(self.delimiter) > 1 and self.delimiter not in (SINGLE, SPACES):
            raise ValueError(f"delimiter must be one character, {SPACES!r} or {SINGLE!r}.")
        sample = [row for line in top for row in dialect.split([line], self.delimiter) or [[]]]
        names, header, first = self._head(sample)
        if names and self.delimiter == SPACES and names[0] == "#":
            names = names[1:]
        for _ in range(first):
            text.readline()
        width = max(map(len, [names or [], *sample[first:]])) + 1
        with (
            _rows_of_one_width(first),
            pd.read_csv(
                text,
                sep={SPACES: r"\s+", SINGLE: "\x1f"}.get(self.delimiter, self.delimiter),
                names=range(width + (SPARE_CELLS if self.skip_bad and names else 0)),
                index_col=False,
                dtype=str,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=rows or 2**62,
                low_memory=False,
            ) as parts,
        ):
            for part in parts:
                part = part.fillna("").set_axis(part.index + first + 1)
                yield self._named(self._checked(part, names, width), names, header)

    def _checked(
        self, table: pd.DataFrame, names: Sequence[str] | None, width: int
    ) -> pd.DataFrame:
        """Skip or refuse rows with too many cells, and warn of quotes that swallow other rows."""
        beyond = (table.iloc[:, len(names or table.columns) :] != "").any(axis=1)
        if beyond.any() and self.skip_bad:
            self.rows, table = self.rows + int(beyond.sum()), table[~beyond]
            self.set_aside["ragged"] += int(beyond.sum())
            checks.warn(
                f"Skipped {plural(int(beyond.sum()), 'row')} with more cells than the header; the "
                f"first is row {beyond.idxmax()}."
            )
        elif beyond.any():
            raise ValueError(RAGGED.format(beyond.idxmax()))
        table = table.iloc[:, :width]
        mark, cells = re.escape(self.delimiter or ""), table.shape[1] - 2
        row = (
            rf"\n(?:[^\n]*{mark}){{{cells}}}"
            if cells and len(self.delimiter or "") == 1
            else r"\n\d"
        )
        for _, column in table.items():
            broken = column[column.str.contains("\n", regex=False)]
            if len(broken) and (swallowed := broken.str.contains(row)).any():
                checks.warn(
                    f"A quoted cell in row {swallowed.idxmax()} runs over lines that look like "
                    "rows, and they were read as part of it. If its quotation mark is a stray "
                    "one, remove it."
                )
        return table

    def _head(self, sample: Grid) -> tuple[Sequence[str] | None, int | None, int]:
        """Return the columns' names, the header's row number, and the number of rows before the
        data.
        """
        header, first, doubtful = find_head(sample, self.names)
        above = [k for k in range(first) if k != header]
        self.set_aside["header"] += header is not None and header < first
        self.set_aside["title"] += sum(any(sample[k]) for k in above)
        self.set_aside["empty"] += sum(not any(sample[k]) for k in above)
        self.rows += first
        if doubtful:
            checks.warn(
                f"Above the header, {plural(len(doubtful), 'row')} taken for titles could also be "
                f"data; the first is row {doubtful[0] + 1}. If they are, move them below it."
            )
        return (None, None, first) if header is None else (sample[header], header + 1, first)

    def _named(
        self, table: pd.DataFrame, names: Sequence[str] | None, header: int | None
    ) -> pd.DataFrame:
        """Name the columns from the header, or else by number, and drop the empty rows."""
        self.rows += len(table)
        if header in table.index:
            self.set_aside["header"] += 1
            table = table.drop(header)
        filled = table != ""
        labels = [
            (names[k] if names and k < len(names) else "") or str(k + 1)
            for k in range(table.shape[1])
        ]
        kept = [
            k for k, label in enumerate(labels) if label != str(k + 1) or filled.iloc[:, k].any()
        ]
        self.set_aside["empty"] += int((~filled.any(axis=1)).sum())
        return table.set_axis(labels, axis=1).iloc[filled.any(axis=1).to_numpy(), kept]

    def _typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Tidy a table whose values already have types: number its rows, and drop empty ones."""
        if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) or any(table.index.names):
            table = table.reset_index(allow_duplicates=True)
        first, self.rows = self.rows + 1, self.rows + len(table)
        table = table.set_axis(range(first, self.rows + 1)).set_axis(list(map(str, table)), axis=1)
        kept = table.dropna(how="all") if table.shape[1] > 1 and self.layout != "trials" else table
        self.set_aside["empty"] += len(table) - len(kept)
        return kept

    def _parquet(self, file: IO[bytes], rows: int | None) -> Iterator[pd.DataFrame]:
        from pyarrow import parquet

        stored = parquet.ParquetFile(file)
        groups = map(stored.metadata.row_group, range(stored.num_row_groups))
        if rows is None and sum(group.total_byte_size for group in groups) > containers.MAX_BYTES:
            raise containers.too_large(self.title)
        for part in stored.iter_batches(rows) if rows else [stored.read()]:
            yield self._typed(_with_exact_integers(part))


def _with_exact_integers(part: Any) -> pd.DataFrame:
    """Convert an Arrow table to pandas without losing digits of long integers.

    pandas would make them floats if any is missing.
    """
    table, exact = part.to_pandas(), None
    for k, (_, column) in enumerate(table.items()):
        if has_lost_digits(column):
            exact = part.to_pandas(integer_object_nulls=True) if exact is None else exact
            table.isetitem(k, exact.iloc[:, k])
    return table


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
