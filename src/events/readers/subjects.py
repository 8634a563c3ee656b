"""This module works out which replicates were at risk, and in which group, when rows are filtered.

A filter such as `event=1` chooses events, and a patient without one was at risk all the same. A
filter such as `arm=placebo` chooses whole replicates. A heuristic of our own tells the two apart. A
subject is one replicate within one group.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_intensity._types import Column
from pymc_intensity.events import checks
from pymc_intensity.events.describe import plural
from pymc_intensity.events.readers.columns import Condition, Rows
from pymc_intensity.events.readers.texts import labels
from pymc_intensity.events.readers.windows import columns_of, filters_on, is_table, table_of

# A column is taken to describe the subjects only if a column that describes single rows would be
# constant within every subject with less than this probability. A judgement.
RARELY_BY_CHANCE = 0.01
# A filter chooses subjects only if those that it excludes have more further rows than this share of
# their number, so that a few rows which were entered twice or split do not decide. The value is a
# judgement.
LEAST_SHARE_OF_FURTHER_ROWS = 0.1
GIVE_THE_GROUPS = (
    "If each group has its own replicates, give windows as a table that has the groups' column too."
)


@dataclass(frozen=True, eq=False)
class Subjects:
    """The replicates that were at risk.

    `rows` are the file's rows that describe them, and `members` has each one's `replicate` and
    perhaps its `group`. `left_out` names the replicates that the filter excludes as a whole.
    `caution` is a warning about a filter that could be meant either way.
    """

    rows: pd.DataFrame
    members: pd.DataFrame
    left_out: set[str]
    notes: list[str]
    caution: str | None
    choosing: list[Condition]
    """The filters that choose whole replicates."""
    row_groups: pd.DataFrame
    """The `replicate`, and perhaps the `group`, of each distinct row."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        filters: list[Condition],
        keys: dict[str, list[Column]],
        windows: object,
    ) -> Self:
        """Find the subjects from the `rows` before any filter is applied.

        `keys` has the columns of replicates and groups.

        Where the user has listed the windows, a filter removes one only by a column of that list.
        """
        named = Rows(rows.table, rows.parser)  # which skips the rows that name nobody
        key_labels = {key: named.labels(columns, key) for key, columns in keys.items() if columns}
        names = pd.DataFrame(
            {key: column_labels[named.table.index] for key, column_labels in key_labels.items()}
        )
        subject = names.groupby(list(names)).ngroup()
        key_columns = {named.column(c).name for columns in keys.values() for c in columns}
        listing = table_of(windows, keys["replicate"])
        may_choose = filters_on(listing, filters) if is_table(windows) else filters
        window_cells = [labels(named.column(name)) for name in columns_of(windows)]
        passing, chosen = pd.Series(True, names.index), pd.Series(True, names.index)
        is_distinct = ~named.table.astype(str).duplicated()
        choosing, notes, ambiguous_columns, caution = [], [], [], None
        for condition in filters:
            trial = Rows(named.table, rows.parser)
            trial.keep([condition])
            meets = pd.Series(names.index.isin(trial.table.index), names.index)
            column, passing = named.column(condition[0]).name, passing & meets
            if meets.all():
                continue
            if column in key_columns or (
                condition in may_choose
                and _chooses_subjects(meets, subject, is_distinct, window_cells)
            ):
                chosen &= meets
                choosing.append(condition)
                notes.append(f"The filter on {column!r} chooses whole replicates.")
            elif not _varies_within(meets, subject):
                ambiguous_columns.append(column)
        has_passing_row = passing.groupby(subject).transform("any")
        describing = passing | (chosen & ~has_passing_row)
        if n_emptied := subject[describing & ~passing].nunique():
            kept = (
                f"The filter leaves {plural(n_emptied, 'replicate')} no row, but their time at risk"
            )
            notes.append(f"{kept} counts.")
            if ambiguous_columns:
                caution = (
                    f"{kept} counts. If {ambiguous_columns[0]!r} is meant to choose replicates "
                    "and not events, leave the others out of the table and of any list of windows."
                )
        members = names[describing].drop_duplicates()
        left_out = set(names["replicate"]) - set(members["replicate"])
        # Rows that name nobody stay, so that reading the windows can report them.
        table = rows.table.drop(names.index[~describing])
        return cls(
            table, members, left_out, notes, caution, choosing, names[describing & is_distinct]
        )

    @property
    def are_in_one_group_each(self) -> bool:
        return not self.members["replicate"].duplicated().any()

    @property
    def groups(self) -> list[str]:
        """The groups that exist even if they have no event, as the arms of a trial do."""
        has_arms = "group" in self.members and self.are_in_one_group_each
        return list(self.members["group"].unique()) if has_arms else []

    def number_in(self, group: str | None) -> int:
        """Return the number of replicates in a group, or in the whole table for None."""
        members = self.members
        return len(members if group is None else members[members["group"] == group])

    def assigned(self, windows: pd.DataFrame, are_filtered: bool) -> pd.DataFrame:
        """Return the windows of these replicates, each with its group if it belongs to just one."""
        windows = windows[~windows["replicate"].isin(self.left_out)]
        if "group" in windows:
            return windows
        has_arms = "group" in self.members and self.are_in_one_group_each
        unknown = windows["replicate"][~windows["replicate"].isin(self.members["replicate"])]
        if len(unknown) and has_arms:
            if not _describes_subjects(self.row_groups["group"], self.row_groups["replicate"]):
                checks.warn(
                    f"windows has {plural(len(unknown), 'replicate')} without a row in the table, "
                    "so the groups were taken as kinds of event, and each got all the windows. "
                    + GIVE_THE_GROUPS
                )
                return windows
            raise ValueError(
                f"windows has {plural(len(unknown), 'replicate')} without a row in the table, so "
                f"their group is not known; the first is {unknown.iloc[0]!r}. Give windows as a "
                "table that has the groups' column too."
            )
        if len(unknown) and self.left_out and not are_filtered:
            checks.warn(
                f"windows has {plural(len(unknown), 'replicate')} without a row in the table, "
                "to which the filter cannot be applied. Their time at risk counts: leave them out "
                "of windows if it should not."
            )
        return windows.merge(self.members, on="replicate") if has_arms else windows

    def warn_of_uneven_groups(self, windows: pd.DataFrame | None) -> None:
        """Warn if only some replicates are in several groups, which may be kinds of event or
        cohorts.
        """
        if "group" not in self.members or self.are_in_one_group_each:
            return
        if self.members["group"].value_counts().min() == self.members["replicate"].nunique():
            return
        if windows is None or "group" in windows:
            checks.warn(
                "Some replicates have rows in several groups, and others do not. Each group got "
                "only its own. If the groups are kinds of event, for which all were at risk, read "
                "them with mark=, or one at a time with where=."
            )
        else:
            checks.warn(
                "Some replicates have rows in several groups, so every group got all the windows. "
                + GIVE_THE_GROUPS
            )


def _varies_within(values: pd.Series, subject: pd.Series) -> bool:
    return bool((values.groupby(subject).nunique() > 1).any())


def _describes_subjects(values: pd.Series, subject: pd.Series) -> bool:
    """Whether values that are constant within each subject are unlikely to be so by chance."""
    shares = values.value_counts(normalize=True).to_numpy()
    sizes, subjects = np.unique(subject.value_counts(), return_counts=True)
    chance_of_one_value = (shares ** sizes[:, None]).sum(axis=1)
    return bool(np.prod(chance_of_one_value**subjects) < RARELY_BY_CHANCE)


def _chooses_subjects(
    meets: pd.Series, subject: pd.Series, is_distinct: pd.Series, window_cells: list[pd.Series]
) -> bool:
    """Whether a condition describes the subject, as a treatment does, and not the row's event."""
    if _varies_within(meets, subject):
        # Then only different windows can show that one name stands for different subjects.
        return any(
            _varies_within(cells[cells != ""], subject)
            and not _varies_within(cells[meets & (cells != "")], subject)
            for cells in window_cells
        )
    # A subject without events needs just one row to say so. Further rows are those of events.
    excluded = subject[~meets & is_distinct]
    further_rows = len(excluded) - excluded.nunique()
    has_events = further_rows > max(1, LEAST_SHARE_OF_FURTHER_ROWS * excluded.nunique())
    return has_events and _describes_subjects(meets[is_distinct], subject[is_distinct])
