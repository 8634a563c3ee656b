"""How large a panel can be. These checks need no model, so they can come before the work."""

from pymc_intensity.events import checks
from pymc_intensity.events.memory import free_memory
from pymc_intensity.events.panels.panel import Panel

CELLS = "The number of series times that of intervals"
ADVICE = "Take longer intervals, or fit a sample of the series and give it to sample_many."
# For any model. A fit of so many needs few draws and a large machine.
MOST_CELLS = 20_000_000
# A quick fit at the defaults takes so many within 8 GB of memory.
MOST_CELLS_IN_8_GB = 2_000_000
# Beyond this, even the fewest draws of a default quick fit make a result that is too large.
MOST_CELLS_BY_DEFAULT = 5_300_000
# Two numbers in each of those 100 draws, and what the sampler needs beside them.
BYTES_PER_CELL = 2200
USUAL_STEPS = 100  # into which a model cuts times that have no cycle


def check_cells(cells: int, has_few_draws: bool = False, hint: str = "") -> None:
    """Refuse so many counts, if a quick fit could not take them."""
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
    """Times are cut into steps only by the model, which then checks their number."""
    if panel.edges is not None:
        check_cells(len(panel) * (len(panel.edges) - 1))
