"""How much memory is left, so that work which cannot fit is refused before it starts."""

import math
import re
from pathlib import Path

# Smaller needs are not worth the reading of four files.
LEAST_CHECKED_BYTES = 2**27


def check_memory(needed: float, advice: str) -> None:
    """Raise a ValueError with this advice if fewer bytes than are `needed` are free."""
    if needed > LEAST_CHECKED_BYTES and needed > (free := free_memory()):
        raise ValueError(
            f"This would take about {needed / 2**30:,.1f} GiB of memory, and "
            f"{max(free, 0) / 2**30:,.1f} GiB are free. {advice}"
        )


def free_memory() -> float:
    """In bytes: the least of what the machine, a container and `ulimit -v` leave.

    Only Linux says so without a further package. Elsewhere it is taken as unlimited.
    """
    machine = _number("/proc/meminfo", r"MemAvailable:\s+(\d+)", math.inf)
    machine += _number("/proc/meminfo", r"SwapFree:\s+(\d+)", 0)
    container = _number("/sys/fs/cgroup/memory.max", r"(\d+)", math.inf)
    container -= _number("/sys/fs/cgroup/memory.stat", r"(?m)^anon (\d+)", 0)
    process = _number("/proc/self/limits", r"Max address space\s+(\d+)", math.inf)
    process -= 1024 * _number("/proc/self/status", r"VmSize:\s+(\d+)", 0)
    return min(1024 * machine, container, process)


def _number(path: str, pattern: str, default: float) -> float:
    try:
        found = re.search(pattern, Path(path).read_text(encoding="utf-8", errors="replace"))
    except OSError:
        return default
    return float(found[1]) if found else default
