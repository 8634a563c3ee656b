"""This module finds how much memory is free, so that work which cannot fit is refused before it
starts.
"""

import math
import re
from pathlib import Path

# A need below this (128 MiB) is not checked, since the check has to read several system files. The
# value is a judgement.
LEAST_CHECKED_BYTES = 2**27


def check_memory(needed: float, advice: str) -> None:
    """Raise a ValueError with this advice if fewer bytes than are `needed` are free."""
    if needed > LEAST_CHECKED_BYTES and needed > (free := free_memory()):
        raise ValueError(
            f"This would take about {needed / 2**30:,.1f} GiB of memory, and "
            f"{max(free, 0) / 2**30:,.1f} GiB are free. {advice}"
        )


def free_memory() -> float:
    """Return the free memory in bytes: the least that the machine, a container and `ulimit -v`
    allow.

    Only Linux reports this without a further package. Elsewhere memory is taken as unlimited.
    """
    machine = _number("/proc/meminfo", r"MemAvailable:\s+(\d+)", math.inf)
    machine += _number("/proc/meminfo", r"SwapFree:\s+(\d+)", 0)
    container = _number("/sys/fs/cgroup/memory.max", r"(\d+)", math.inf)
    container -= _number("/sys/fs/cgroup/memory.stat", r"(?m)^anon (\d+)", 0)
    process = _number("/proc/self/limits", r"Max address space\s+(\d+)", math.inf)
    process -= 1024 * _number("/proc/self/status", r"VmSize:\s+(\d+)", 0)
    return min(1024 * machine, container, process)


def _number(path: str, pattern: str, default: float) -> float:
    """Return the number that `pattern` captures in a file, or `default` if the file or the number
    is missing.
    """
    try:
        match = re.search(pattern, Path(path).read_text(encoding="utf-8", errors="replace"))
    except OSError:
        return default
    return float(match[1]) if match else default
