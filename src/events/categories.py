"""This module checks text that is about to become categories, and warns if it looks like something
else.

It looks for one category that is spelled in several ways, and for amounts that are written with a
unit.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import pandas as pd

from pymc_intensity.events import checks

MEASURE = re.compile(
    r"(?P<before>[^\w\s.,+-]{0,2}) ?(?P<number>[-+−]?\d[\d.,]*) ?(?P<after>(?:[^\d\s+-]\S{0,7})?)"
)
"""A number with perhaps a sign of currency before it, or a short unit after it."""
# Up to this many labels that look like amounts, such as "1st" to "3rd", may well be categories, so
# they cause no warning. The value is a judgement.
MOST_NAMED_NUMBERS = 5  # so few, as "1st" to "3rd", may well be categories


def as_numbers_if_all_are(column: pd.Series) -> pd.Series:
    """Convert a column to floats if all its values are numbers, and otherwise leave the values as
    they are.

    Decimals and fractions, which databases return, count as numbers.
    """
    column = column.infer_objects()
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if all(isinstance(value, Real | Decimal) for value in column.dropna().unique()):
        return column.map(float, na_action="ignore").astype("Float64").astype(float)
    return column


def spelling(label: str) -> str:
    """Normalise a label's letter case, Unicode form and spacing, and drop a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def warn_of_spellings(title: str, labels: Iterable[str]) -> None:
    """Warn of labels that seem to be different spellings of one category.

    They are not merged, since case can matter, as in the genotypes Aa and aa.
    """
    alike = defaultdict(list)
    for label in labels:
        alike[spelling(label)].append(label)
    if clashes := [spellings for spellings in alike.values() if len(spellings) > 1]:
        quote = ascii if len({unicodedata.normalize("NFC", x) for x in clashes[0]}) == 1 else repr
        checks.warn(
            f"{title} has categories that differ only in letter case, spacing, Unicode form or a "
            f"final full stop, such as {' and '.join(map(quote, clashes[0][:3]))}. They were kept "
            "apart: if they are one, spell them alike."
        )


def warn_of_measures(title: str, labels: list[str]) -> None:
    """Warn if most labels look like amounts with a unit or a currency, such as "12 kg"."""
    measures = [label for label in labels if MEASURE.fullmatch(label)]
    are_codes = all(label.isdecimal() for label in labels)
    if len(measures) > max(MOST_NAMED_NUMBERS, len(labels) / 2) and not are_codes:
        checks.warn(
            f"{title} holds text such as {measures[0]!r}, so its {len(labels):,} values were taken "
            "as categories. If they are amounts, give them as numbers in one unit."
        )
