"""This module checks that a table's groups and intervals fit in memory before they are built."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pymc_intensity.events.memory import check_memory

# The memory for a count, its edge, its exposure, and the cells that a panel or a model makes of
# them.
BYTES_PER_COUNT = 32
_further_check = ContextVar[Callable[[int, int], None] | None]("further_check", default=None)


@contextmanager
def size_check(check: Callable[[int, int], None]) -> Iterator[None]:
    """Make the reader also call `check` with the numbers of groups and intervals, within this
    context.
    """
    token = _further_check.set(check)
    try:
        yield
    finally:
        _further_check.reset(token)


def check_size(groups: int, intervals: int) -> None:
    if (check := _further_check.get()) is not None:
        check(groups, intervals)
    advice = f"There are {groups:,} groups of {intervals:,} intervals. Is group= a column of ids?"
    check_memory(BYTES_PER_COUNT * groups * intervals, advice)
