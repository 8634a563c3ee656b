"""Write the part of a report that shows a map by period, or the maps of the types."""

from matplotlib.axes import Axes

from pymc_intensity.models.special_curves import TypeShares
from pymc_intensity.workflow import words
from pymc_intensity.workflow.files.pages import paragraphs, side_by_side
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.contrast import draw_type
from pymc_intensity.workflow.plots.maps import plot_map
from pymc_intensity.workflow.plots.periods import PERIODS, period_edges
from pymc_intensity.workflow.scoring.types import compare_types
from pymc_intensity.workflow.summaries.types import types_of

# The size of one map among several, in inches.
MAP_SIZE = 4.8, 4.0
ON_CONTOURS = (
    "A relative risk is a type's ratio to the others at a place, over that ratio in the whole "
    "window. Each contour holds place by place, and not for the whole map at once."
)


def maps_section(fit: Fit) -> str:
    """Return the section with the fit's maps, or nothing if it has neither places nor types."""
    if isinstance(fit.curve, TypeShares):
        return _types_section(fit)
    if not fit.has_places:
        return ""
    number = len(period_edges(fit, PERIODS)) - 1

    def draw(axes: list[Axes]) -> None:
        plot_map(fit.result, ax=axes[:number], periods=PERIODS)
        for ax in axes[number:]:
            plot_map(fit.result, statistic="rising", ax=ax)

    return "<h2>The map, period by period</h2>" + side_by_side(
        number + (number > 1), draw, "A map", MAP_SIZE
    )


def _types_section(fit: Fit) -> str:
    names, comparison = types_of(fit).names, compare_types(fit.result)
    verdict = "differ" if comparison["differ"] else "do not clearly differ"
    gain, error = (words.number(comparison[name], 2) for name in ("elpd_diff", "dse"))
    sentence = (
        f"The types' maps {verdict}: by LOO, knowing the place adds {gain} to the elpd of the "
        f"types, with a standard error of {error}."
    )
    maps = side_by_side(
        1 if len(names) == 2 else len(names),
        lambda axes: [draw_type(ax, fit, k) for k, ax in enumerate(axes)],
        "A type's relative risk",
        MAP_SIZE,
    )
    return f"<h2>Where each type stands out</h2>{paragraphs([sentence, ON_CONTOURS])}{maps}"
