"""Show a progress bar, but only once the work has proved to be long."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import track

Item = TypeVar("Item")
# The seconds before a bar appears. A shorter wait needs none.
PATIENCE = 2.0
_showing = ContextVar("showing", default=False)  # one bar at a time


def with_progress(items: Sequence[Item], description: str, show: bool = True) -> Iterator[Item]:
    """Yield the items, with a bar if they take long and no other bar is showing."""
    began = time.monotonic()
    for done, item in enumerate(items):
        if show and time.monotonic() - began > PATIENCE and not _showing.get():
            token, console = _showing.set(True), Console(stderr=True)
            try:
                yield from track(
                    items[done:], escape(description), len(items), done, console=console
                )
            finally:
                _showing.reset(token)
            return
        yield item


@contextmanager
def status(show: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows what is being done, for work whose length is not known."""
    if not show or _showing.get():
        yield lambda text: None
        return
    with Console(stderr=True).status("") as line:
        yield line.update


@contextmanager
def hidden(hide: bool = True) -> Iterator[None]:
    """Show no bar within this context, as when a worker's would overwrite the others'."""
    token = _showing.set(hide or _showing.get())
    try:
        yield
    finally:
        _showing.reset(token)
