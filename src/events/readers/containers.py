"""This module opens a path or a file as the bytes of one table.

It unpacks archives and compressed files, enforces the limit on size, and names formats that cannot
be read.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from pymc_intensity.events.readers.cells import plain

# The largest table that is read whole, after unpacking (1 GiB). The value is a judgement.
MAX_BYTES = 2**30
ZIP = b"PK\x03\x04"
# The first bytes of compressed files, and the function that opens each.
PACKED = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
# The first bytes of formats that cannot be read, and what to tell the user about each.
FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file: save it as xlsx",
    b"%PDF": "a PDF: copy its table into a spreadsheet",
    b"SQLite format": "an SQLite database: pass the DataFrame of pandas.read_sql",
    b"\x89HDF": "an HDF5 or netCDF file: pass a DataFrame. A saved fit opens with load",
    b"<stata_dta>": "a Stata file: pass the DataFrame of pandas.read_stata",
    b"$FL": "an SPSS file: pass the DataFrame of pandas.read_spss",
    b"RDX": "an R workspace: save its table with write.csv",
    b"X\n\x00\x00": "an R object: save it with write.csv",
    b"7z\xbc\xaf": "a 7-Zip archive: unpack it",
    b"Rar!": "a RAR archive: unpack it",
    b"ARROW1": "an Arrow file: pass the DataFrame of pandas.read_feather",
    b"\x00\x00\x27\x0a": "a shapefile: save its points as GeoJSON or CSV",
    b"<?xml": "XML: pass the DataFrame of pandas.read_xml",
    b"<!doctype html": "a web page: pass a DataFrame of pandas.read_html",
    b"<html": "a web page: pass a DataFrame of pandas.read_html",
}


def too_large(title: str) -> ValueError:
    return ValueError(
        f"{title} holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit. "
        "count_events reduces a log of any size to counts per interval."
    )


def _head(file: IO[bytes], size: int = 512) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


@contextmanager
def opened(source: Any, title: str, limited: bool, member: str | None) -> Iterator[IO[bytes]]:
    """Open a path or a file as a binary stream, unpacked if need be.

    `member` chooses among the files of a zip archive. If `limited`, more than `MAX_BYTES` are
    refused. A file that the user opened is left open.
    """
    with ExitStack() as stack:
        file: Any
        if hasattr(source, "read"):
            content, limited = source.read(MAX_BYTES + 1), True
            file = io.BytesIO(content.encode() if isinstance(content, str) else content)
        elif isinstance(source, str | Path):
            file = stack.enter_context(Path(source).expanduser().open("rb"))
        else:
            raise TypeError(
                f"source must be a path, a file or a DataFrame, not {type(source).__name__}."
            )
        if _head(file).startswith(ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            if (name := _table_in(archive, title, member)) is not None:
                file = stack.enter_context(archive.open(name))
            elif sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise too_large(title)
            file.seek(0)
        for mark, unpack in PACKED.items():
            if _head(file).startswith(mark):
                file = stack.enter_context(unpack(file))  # type: ignore[operator]
        if limited:
            file.seek(MAX_BYTES)
            if file.read(1):
                raise too_large(title)
            file.seek(0)
        _refuse_foreign(_head(file), title)
        yield file


def _table_in(archive: zipfile.ZipFile, title: str, member: str | None) -> str | None:
    """Return the name of the table in an archive, or None for a workbook, which is a zip too."""
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if "[Content_Types].xml" in names:
        return None
    if "content.xml" in names:
        raise ValueError(f"{title} is an OpenDocument file: save it as xlsx or CSV.")
    tables = [n for n in names if not plain(Path(n).name).startswith(("readme", "licen", "."))]
    if len(tables) > 1 and member is not None:
        tables = [n for n in names if plain(member) in (plain(n), plain(Path(n).name))]
    if len(tables) != 1:
        raise ValueError(f"{title} holds the files {names[:20]}: choose one with sheet=.")
    if archive.getinfo(tables[0]).flag_bits & 1:
        raise ValueError(f"{title} is encrypted: unpack it.")
    return tables[0]


def _refuse_foreign(head: bytes, title: str) -> None:
    """Raise, with advice, if a file's first bytes show a format that cannot be read."""
    if head[257:262] == b"ustar":
        raise ValueError(f"{title} is a tar archive: unpack it.")
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    for mark, what in FOREIGN.items():
        if head.startswith(mark) or (mark.startswith(b"<") and text.startswith(mark)):
            raise ValueError(f"{title} is {what}.")
