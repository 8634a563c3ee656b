"""This module gives a column's cells as text, and finds what kind of value most of them hold."""

import pandas as pd

from pymc_intensity.events.readers.cells import kind_of_cell

BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", ".", "?", "\\n"]


def texts(column: pd.Series) -> pd.Series:
    """Return the cells as stripped text, with "" for missing values."""
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_blank(column: pd.Series) -> pd.Series:
    return (
        column.isna() if column.dtype.kind in "iufmMb" else texts(column).str.lower().isin(BLANKS)
    )


def labels(column: pd.Series) -> pd.Series:
    """Return the cells as names of groups or categories.

    "NA" may be such a name, so only an empty cell is missing.
    """
    return texts(column).str.replace(r"^(-?\d+)\.0e0$|^(-?\d+\.\d+)e0$", r"\1\2", regex=True)


def has_lost_digits(column: pd.Series) -> bool:
    """Return whether a column holds floats so large that neighbouring integers are equal."""
    if column.dtype.kind == "f":
        return bool((column.abs() > 2 ** (24 if column.dtype.itemsize == 4 else 53)).any())
    is_text = column.dtype.kind == "O" and len(column)
    return bool(is_text and texts(column[:1000]).str.fullmatch(r"\d\.\d+[eE]\+(1[5-9]|2\d)").any())


def kind_of(column: pd.Series) -> str:
    """Return the commonest `kind_of_cell` in a sample of the column, or "text" if most are text."""
    if column.dtype.kind in "iufmM" or isinstance(column.dtype, pd.PeriodDtype):
        return {"m": "clock", "M": "dates", "O": "dates"}.get(column.dtype.kind, "numbers")
    sample = texts(column.iloc[:: len(column) // 200 + 1])
    kinds = pd.Series([kind_of_cell(cell) for cell in sample[~is_blank(sample)]], dtype=object)
    values = kinds[kinds != "text"]
    return str(values.mode()[0]) if 2 * len(values) >= max(len(kinds), 1) else "text"
