"""This module imports the library in two stages, to report mistakes without waiting for PyMC."""

import gc
import importlib.util
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

PACKAGE = "pymc_intensity"


@contextmanager
def events_first() -> Iterator[None]:
    """Allow `pymc_intensity.events` to be imported alone, and import the rest on leaving.

    Python would run the package's `__init__` first, and that imports every model.
    """
    if PACKAGE in sys.modules:
        yield
        return
    spec = importlib.util.find_spec(PACKAGE)
    assert spec is not None and spec.loader is not None
    package = sys.modules[PACKAGE] = importlib.util.module_from_spec(spec)
    try:
        yield
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what our dependencies announce of their future
            spec.loader.exec_module(package)
    except BaseException:
        # A later import in this process must not find half a package.
        for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
            del sys.modules[name]
        sys.modules.pop("pymc_intensity_cli.job", None)
        raise
    gc.freeze()  # or Python would search all that was imported for garbage, for seconds
