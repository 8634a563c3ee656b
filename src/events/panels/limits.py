"""This module limits the size of a panel.

Its checks need no model, so they can run before any costly work. A cell here is one interval of one
series.
"""

from pymc_intensity.events import checks
from pymc_intensity.events.memory import free_memory
from pymc_intensity.events.panels.panel import Panel

CELLS = "The number of series times that of intervals"
ADVICE = "Take longer intervals, or fit a sample of the series and give it to sample_many."
# The most cells that any model takes. A fit of this many needs few draws and a large machine.
MOST_CELLS = 20_000_000
# A quick fit with default settings takes this many cells within 8 GB of memory.
MOST_CELLS_IN_8_GB = 2_000_000
# Beyond this, even the fewest draws of a default quick fit make a result that is too large.
MOST_CELLS_BY_DEFAULT = 5_300_000
# The memory for one cell: two numbers in each of those 100 draws, and what the sampler needs beside
# them.
BYTES_PER_CELL = 2200
# The usual number of steps into which a model cuts event times that have no cycle.
USUAL_STEPS = 100


def check_cells(cells: int, has_few_draws: bool = False, hint: str = "") -> None:
    """Raise if a quick fit could not handle this many cells."""
    advice = f"{hint} {ADVICE}".strip()
    has_room = cells <= MOST_CELLS_IN_8_GB or (
        cells <= MOST_CELLS_BY_DEFAULT and BYTES_PER_CELL * cells <= free_memory()
    )
    if not (has_room or has_few_draws):
        raise ValueError(
            f"{CELLS} is {cells:,}, and there is no room for the draws of so many. At the defaults "
            f"and within 8 GB, the limit is {MOST_CELLS_IN_8_GB:,}. {advice}"
        )
    checks.within_limit(CELLS, cells, MOST_CELLS, advice)


def check_default_fit(panel: Panel) -> None:
    """Raise if a panel of counts is too large for a default fit.

    Event times are not checked here. The model cuts them into steps, and then checks their number.
    """
    if panel.edges is not None:
        check_cells(len(panel) * (len(panel.edges) - 1))
