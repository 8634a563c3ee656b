"""This module classifies the text of one cell as a number, a date, a clock time or other text."""

import datetime
import re
import unicodedata
from functools import cache
from typing import Any

MONTH_NAMES = [
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner februar mrz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
]
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
NUMBER = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,'\u00a0\u202f]\d{3})+([.,]\d+)?)(e[-+]?\d+)?", re.I
)
WORDY_DATE = rf"([a-z]+,? )?(\d\d?[-. ]+({MONTHS})[a-z]*[-,. ]+|({MONTHS})[a-z.]* \d\d?[a-z]*,? )"
DATE = r"\d{4}-?w\d\d(-?\d)?|\d{4}-\d\d|\d{8}t\d{4,6}|\d{1,4}[-./] ?\d\d?[-./] ?\d{1,4}"
CLOCK = r"\d+:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?"
ZONE = r"(z|utc|gmt)?([-+]\d\d(:?\d\d)?)?"
MOMENT = re.compile(rf"(?=.*\d)({DATE}|{WORDY_DATE}\d{{2,4}})?[,t ]*({CLOCK})? ?{ZONE}", re.I)

WORD = r"[^\W\d_]+"
WEEK = r"(?:w|kw|cw|wk|week|s|se|ew) ?(?P<week>\d\d?)"
YEAR = r"(?P<year>\d{4})"
DAY = r"(?P<day>\d\d?)"
MONTH = rf"(?P<month>{WORD})\.?"
# Ways of writing a date that `standardised` rewrites as ISO 8601.
SPELLINGS = [
    re.compile(pattern, re.I)
    for pattern in (
        # 4 Mär 2024; and 01/Mar/2024:10:00:00 +0000, as web servers write it.
        rf"(?:{WORD}\.?,? )?{DAY}(?: de |[-./ ]+){MONTH}(?: de |[-,/ ]+){YEAR}"
        r"(?:[:, ]+(?P<clock>.+))?",
        # Mon Jan 4 09:05:07 2021 +0100, as C and git write it.
        rf"(?:{WORD} )?{MONTH} {DAY} (?P<clock>[\d:.]+(?: utc| gmt)?) {YEAR}"
        r"(?P<zone> [-+]\d{4})?",
        rf"{DAY}-{MONTH}-(?P<short_year>\d\d)(?: (?P<clock>.+))?",
        rf"{MONTH}[-/ ]{YEAR}",
        rf"{YEAR}[-/ ]{MONTH}",
        rf"{YEAR}[-/_ ]?{WEEK}",
        rf"{WEEK}[-/, ]+{YEAR}",
        rf"{YEAR}[-/ ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]{YEAR}",
    )
]


def plain(text: object) -> str:
    """Normalise letter case, spacing and Unicode form, none of which tells two names apart."""
    return " ".join(
        unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").casefold().split()
    )


def words_of(name: object) -> set[str]:
    """Return the words of a column's name, such as "week" and "ending" for "WeekEnding"."""
    return set(re.findall(WORD, plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))))


@cache
def month_named(word: str) -> int | None:
    """Return the number of the month that a whole or shortened name stands for, or None.

    The name may be English, German, French, Spanish, Italian, Portuguese or Dutch.
    """
    word = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    months = {
        k
        for names in MONTH_NAMES
        for k, name in enumerate(names.split(), 1)
        if name.startswith(word)
    }
    return months.pop() if len(months) == 1 and len(word) > 2 else None


def with_century(year: Any) -> Any:
    """Complete a two-digit year: in the 2000s, unless that would lie over ten years ahead."""
    return year + 2000 - 100 * (year + 2000 > datetime.date.today().year + 10)


def standardised(text: str) -> str:
    """Rewrite a date in one of the `SPELLINGS` as ISO 8601, and leave other text unchanged."""
    for spelling in SPELLINGS:
        if match := spelling.fullmatch(text.strip("[]")):
            parts = {name: part for name, part in match.groupdict().items() if part}
            if "short_year" in parts:
                parts["year"] = str(with_century(int(parts["short_year"])))
            if "week" in parts:
                return f"{parts['year']}-W{parts['week']:0>2}"
            month = (
                3 * int(parts["quarter"]) - 2 if "quarter" in parts else month_named(parts["month"])
            )
            if month:
                clock = parts.get("clock", "") + parts.get("zone", "")
                return f"{parts['year']}-{month:02}-{parts.get('day', '1'):0>2} {clock}".strip()
    return text


def is_moment(text: str) -> bool:
    """Return whether the text is a date, a clock time or both."""
    if len(text) < 4 or NUMBER.fullmatch(text):
        return False
    return bool(MOMENT.fullmatch(text) or MOMENT.fullmatch(standardised(" ".join(text.split()))))


def is_value(text: str) -> bool:
    """Whether a cell holds a number or a time, as no header does."""
    return bool(NUMBER.fullmatch(text)) or is_moment(text)


def kind_of_cell(cell: str) -> str:
    """Return "numbers", "dates", "clock" (a time without a date) or "text"."""
    if NUMBER.fullmatch(cell.replace(" ", "\u00a0")):
        return "numbers"
    if not is_moment(" ".join(cell.split())):
        return "text"
    return "clock" if re.match(r"\d+:", cell) else "dates"
