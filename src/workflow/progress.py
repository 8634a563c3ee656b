"""A progress bar that appears only once the work has proved to be long."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")
PATIENCE = 2.0  # seconds


def with_progress(items: Sequence[Item], description: str, show: bool = True) -> Iterator[Item]:
    began = time.monotonic()
    for done, item in enumerate(items):
        if show and time.monotonic() - began > PATIENCE:
            console = Console(stderr=True)
            yield from track(items[done:], description, len(items), done, console=console)
            return
        yield item
