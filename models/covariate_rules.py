"""The limits on a model's covariates, and the names of those that the calendar supplies."""

from pymc_intensity.events import checks

# The most columns of a formula. Their precision matrix is dense, so the work grows with its cube.
MOST_COLUMNS = 200
# The first category takes no column.
MOST_CATEGORIES = MOST_COLUMNS + 1
# The functions of a formula that mark days, as 0 or 1.
CALENDAR = ("weekend", "holidays", "working_day", "month_end")


def limit_categories(name: str, levels: int) -> None:
    """Refuse a covariate that has too many categories."""
    advice = "Join the rare ones, or leave it out."
    checks.within_limit(f"The number of categories of {name}", levels, MOST_CATEGORIES, advice)
