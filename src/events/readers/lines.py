"""This module reads text that is not a delimited table: JSON, logs, and files with a trial on each
line.
"""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.readers.cells import MONTHS, NUMBER, is_moment, month_named

# A float64 holds any integer of this many digits exactly.
FLOAT_DIGITS = 15
WEB_LOG = re.compile(
    r"(?P<host>\S+) \S+ (?P<user>\S+) \[(?P<time>\d\d?/\w{3}/\d{4}:[^\]]+)\]"
    r'(?: "(?P<request>(?:[^"\\]|\\.)*)" (?P<status>\S+) (?P<bytes>\S+))?'
)
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: [AP]M\b)?(?:Z| UTC| ?[-+]\d\d:?\d\d)?"
PLAIN_LOG = re.compile(
    rf"\[?(?P<time>(?:\w{{3}} \w{{3}} +\d\d? {CLOCK} \d{{4}}(?: [-+]\d{{4}})?"
    rf"|\S{{8,11}}[T ]{CLOCK}))\]?:?(?: +(?P<message>.*))?$"
)
PROGRAM = r"(?:(?P<program>[^\s:\[]+)(?:\[\d+\])?: )?"
SYSLOG = re.compile(
    rf"(?:<\d+>)?(?P<time>(?i:{MONTHS}) +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?) (?!\d{{4}}\b)"
    rf"(?P<host>\S+) {PROGRAM}(?P<message>.*)"
)
"""A syslog line as RFC 3164 defines it, which has no year."""
DATED_SYSLOG = re.compile(
    r"<\d+>(?:1 )?(?P<time>\d{4}-\S+) (?P<host>\S+) (?P<program>[^\s:\[]+)\S* ?(?P<message>.*)"
)
"""A syslog line as RFC 5424 defines it, with a full date."""


def log_pattern(lines: Sequence[str]) -> re.Pattern[str] | None:
    """Return the pattern of the log format that most of these lines fit, or None.

    The formats are a web server's log, a syslog, and a time followed by a message.
    """
    lines = [line for line in lines if line.strip() and not line[0].isspace()]
    for pattern in (WEB_LOG, SYSLOG, DATED_SYSLOG):
        if 2 * sum(bool(pattern.match(line)) for line in lines) > len(lines):
            return pattern
    matches = [m for line in lines if (m := PLAIN_LOG.match(line)) and is_moment(m["time"])]
    widths = {
        len(m["message"].split()) for m in matches if m["message"] and m["message"][0] not in ",;|"
    }
    return PLAIN_LOG if 2 * len(matches) > len(lines) and len(widths) > 1 else None


def log_tables(text: IO[str], pattern: re.Pattern[str], rows: int | None) -> Iterator[pd.DataFrame]:
    """Yield a log as tables of up to `rows` lines.

    A line that does not fit the pattern, as in a stack trace, becomes a row without a time.
    """
    names, first = list(pattern.groupindex), 1
    while part := [line.rstrip("\n") for line in itertools.islice(text, rows)]:
        cells = [
            m.groupdict("") if (m := pattern.match(line)) else {names[-1]: line} for line in part
        ]
        yield pd.DataFrame(cells, range(first, first + len(part)), names).fillna("")
        first += len(part)


def with_years(tables: Iterator[pd.DataFrame], year: int) -> Iterator[pd.DataFrame]:
    """Add years to the times in a syslog's tables, starting from the `year` of its first line.

    Each line is put in the year that is nearest to the line before it, since logs are often joined
    end to end. Only within one host's lines is a long step forward taken as a silence.
    """
    month_before, host_before, uncertain_rows = np.nan, None, list[int]()
    hosts_seen = set[str]()
    for table in tables:
        parts = table["time"].str.extract(r"(\w+) +(\d+) (.*)").dropna()
        if len(parts):
            months, hosts = parts[0].map(month_named).to_numpy(float), table["host"][parts.index]
            steps = np.nan_to_num(np.diff(months, prepend=month_before))
            is_other_host = (hosts != hosts.shift(fill_value=host_before)).to_numpy()
            goes_back = (steps > 10) | ((steps > 6) & is_other_host)
            years = year + np.cumsum((steps < -6).astype(int) - goes_back)
            is_new_host = (~hosts.duplicated() & ~hosts.isin(hosts_seen)).to_numpy()
            is_jump = ((steps < -1) & (steps > -9)) | ((steps > 6) & (steps < 11))
            uncertain_rows += parts.index[is_jump | (is_new_host & (steps < -1))].tolist()
            dates = [f"{y}-{m:02.0f}-" for y, m in zip(years, months, strict=True)]
            table.loc[parts.index, "time"] = dates + parts[1].str.zfill(2) + " " + parts[2]
            year, month_before, host_before = int(years[-1]), months[-1], hosts.iloc[-1]
            hosts_seen.update(hosts)
        yield table
    if uncertain_rows:
        checks.warn(
            f"The months jump in {plural(len(uncertain_rows), 'row')}, first in row "
            f"{uncertain_rows[0]}, so "
            "the year there is a guess. If several logs were joined, read each with its own year=."
        )


def trial_cells(line: str) -> list[str]:
    """Split a line of one trial's times into cells."""
    line = line.strip()
    spaced = re.search(r"[;\t]|\d +[-\d.]", line)  # then a comma can only mark decimals
    return [cell for cell in re.split(r"[;\s]+" if spaced else r"[,\s]+", line) if cell]


def are_trials(lines: Sequence[str]) -> bool:
    """Whether lines of different lengths each hold rising numbers, as no table's rows do."""
    lines = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
    rows = list(map(trial_cells, lines))
    if all(NUMBER.fullmatch(line.replace(" ", "\u00a0")) for line in lines):
        return False
    try:
        numbers = [[float(cell.replace(",", ".")) for cell in row] for row in rows]
    except ValueError:
        return False
    widths = set(map(len, rows))
    return len(widths) > 1 and max(widths) > 2 and all(row == sorted(row) for row in numbers)


def json_records(text: IO[str], title: str) -> tuple[Iterator[Any], bool]:
    """Return the records of JSON Lines or of one JSON document, and whether they are GeoJSON."""

    def parsed(number: int, line: str) -> Any:
        try:
            return json.loads(line, parse_int=_exact_integer) if line.strip() else {}
        except ValueError as error:
            raise ValueError(f"Row {number} is not JSON: {error}.") from None

    lines = list(itertools.islice(filter(str.strip, text), 2))
    text.seek(0)
    if len(lines) > 1 and re.fullmatch(r"\s*\{.*\}\s*", lines[0]):
        records = itertools.starmap(parsed, enumerate(text, 1))
        is_feature = parsed(1, lines[0]).get("type") == "Feature"
        return (_points(records), True) if is_feature else (records, False)
    document = parsed(1, text.read())
    if isinstance(document, list):
        return iter(document), False
    if document.get("type") in ("FeatureCollection", "Feature"):
        return _points(iter(document.get("features", [document]))), True
    lists = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(lists) > 1:
        raise ValueError(
            f"{title} holds several lists of records, {lists}: pass one as a DataFrame."
        )
    return iter(document[lists[0]] if lists else [document]), False


def _exact_integer(digits: str) -> int | str:
    """Parse a JSON integer, but keep a long one as text.

    A column with a missing value would hold it as a float, and lose its last digits.
    """
    return int(digits) if len(digits) <= FLOAT_DIGITS else digits


def _points(features: Iterator[Any]) -> Iterator[dict[str, Any]]:
    """Yield the properties and the coordinates of each GeoJSON point."""
    for number, feature in enumerate(features, 1):
        geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
        if geometry.get("type") != "Point":
            raise ValueError(
                f"Feature {number} is a {geometry.get('type')}, and events are points."
            )
        place = dict(zip("xyz", geometry["coordinates"], strict=False))
        yield (feature.get("properties") or {}) | place
