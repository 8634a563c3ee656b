"""How large a panel can be. These checks need no model, so they can come before the work."""

from pymc_intensity.events import checks
from pymc_intensity.events.memory import check_memory
from pymc_intensity.events.panels.panel import Panel

CELLS = "The number of series times that of intervals"
ADVICE = "Take longer intervals, or fit a sample of the series and give it to sample_many."
# For any model. A fit of so many needs few draws and a large machine.
MOST_CELLS = 20_000_000
# For a quick fit with the default number of draws.
MOST_CELLS_BY_DEFAULT = 5_400_000
BYTES_PER_CELL = 1000
USUAL_STEPS = 100  # into which a model cuts times that have no cycle


def check_cells(cells: int, has_few_draws: bool = False, hint: str = "") -> None:
    """Refuse so many counts, if a quick fit could not take them."""
    advice = f"{hint} {ADVICE}".strip()
    checks.within_limit(
        CELLS, cells, MOST_CELLS if has_few_draws else MOST_CELLS_BY_DEFAULT, advice
    )
    check_memory(BYTES_PER_CELL * cells, advice)


def check_default_fit(panel: Panel) -> None:
    """Times are cut into steps only by the model, which then checks their number."""
    if panel.edges is not None:
        check_cells(len(panel) * (len(panel.edges) - 1))
