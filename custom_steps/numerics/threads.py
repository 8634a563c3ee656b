"""The processor's cores, and keeping the linear algebra from fighting over them."""

import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context that forked workers inherit; PyMC sets no limit in those.

    OpenBLAS's idle threads spin, so a pool in each chain slows small matrices many times over.
    """
    return _openblas().limit(limits=1)
