import gc
import logging
import os

os.environ.setdefault("MPLBACKEND", "Agg")

import matplotlib.pyplot as plt
import pytensor
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
pytensor.config.traceback__limit = 0  # or each node of a graph walks the stack


@pytest.fixture(autouse=True)
def _tidy():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    yield
    plt.close("all")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """An invariance test makes thousands of trials, so each is thorough without saying so."""
    for item in items:
        if item.originalname.startswith("test_invariance"):
            item.add_marker(pytest.mark.thorough)


def pytest_collection_finish():
    """Spare the garbage collector all that was imported and collected, which lives to the end."""
    gc.freeze()
    gc.set_threshold(20_000)
