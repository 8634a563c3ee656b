"""Give one answer to Ctrl-C, however PyMC gives it.

PyMC may return fewer draws or fewer chains, go on to the next chain, raise a `ValueError` if it
was still tuning, or lose everything if it was between two chains.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from pymc.backends.base import IBaseTrace
from pymc.sampling.parallel import Draw

from pymc_intensity import _compat
from pymc_intensity._compat import Result

# The attribute of a result that says how it was interrupted.
MARK = "intensity_interrupted"


@dataclass
class InterruptWatch:
    """Watches for an interrupt while PyMC samples, through a callback around the user's own.

    With `in_turn`, the chains run in this process. A signal then waits for the end of the draw
    under way, where PyMC keeps the draws so far.
    """

    user_callback: Callable[..., None] | None
    in_turn: bool
    drawing: bool = False
    interrupted: bool = False

    def callback(self, trace: IBaseTrace, draw: Draw) -> None:
        self.drawing = True
        if self.interrupted:  # which also ends each chain that PyMC starts afterwards
            raise KeyboardInterrupt
        try:
            if self.user_callback is not None:
                self.user_callback(trace=trace, draw=draw)
        except KeyboardInterrupt:
            self.interrupted = True
            raise

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        waits = self.in_turn and self.drawing and not self.interrupted
        self.interrupted = True
        if not waits:
            raise KeyboardInterrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle SIGINT within this context, unless the user has set a handler."""
        takes_over = threading.current_thread() is threading.main_thread()
        takes_over = takes_over and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if takes_over:
            signal.signal(signal.SIGINT, self._on_signal)
        try:
            yield
        except Exception as error:
            if self.interrupted or "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
        finally:
            if takes_over:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def mark(self, result: Result, chains: int, draws: int) -> None:
        """Note in the result that it is incomplete, or raise if it holds no draw."""
        posterior = _compat.get_group(result, "posterior")
        sizes = [0 if posterior is None else posterior.sizes.get(d, 0) for d in ("chain", "draw")]
        if self.interrupted or (draws and sizes != [chains, draws]):
            if not all(sizes):
                raise KeyboardInterrupt
            result.attrs[MARK] = (
                f"Sampling was interrupted: this fit has {sizes[0]} of {chains} chains, with "
                f"{sizes[1]:,} of {draws:,} draws each."
            )


def interruption(result: Result) -> str | None:
    """Return a sentence on what an interrupt left of a fit, or None for a whole one."""
    return result.attrs.get(MARK)
