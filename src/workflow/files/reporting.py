"""Write a report on fits, as one self-contained HTML page."""

from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import FilePath
from pymc_intensity.workflow.explaining.explain import explain_series
from pymc_intensity.workflow.explaining.explanation import Explanation, FitSummary
from pymc_intensity.workflow.explaining.panel_explanation import PanelExplanation, total_of
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.files.map_report import maps_section
from pymc_intensity.workflow.files.pages import (
    image,
    page,
    paragraphs,
    periods_table,
    picture,
    side_by_side,
)
from pymc_intensity.workflow.files.panel_report import panel_section
from pymc_intensity.workflow.files.saving import write_whole
from pymc_intensity.workflow.files.subject_report import subjects_opening
from pymc_intensity.workflow.fit import Fit, events_of
from pymc_intensity.workflow.plots.axes import plain
from pymc_intensity.workflow.plots.components import panel_count, plot_components
from pymc_intensity.workflow.plots.curves import is_busy, plot_intensity
from pymc_intensity.workflow.plots.forecast import draw_forecast
from pymc_intensity.workflow.plots.map_drawing import share_scale
from pymc_intensity.workflow.scoring.scores import REFITS
from pymc_intensity.workflow.scoring.zoo import Comparison, compared
from pymc_intensity.workflow.verdict import Verdict, verdict_on

READING_THE_TABLE = (
    "A higher elpd predicts {} better. A difference counts when it is "
    "more than about twice its standard error, dse. Unreliable parts may flatter a model. One that "
    "is too coarse misses a peak or a step that the data clearly show."
)
LEFT_OUT = "left-out parts of the window"
FORWARD = "the later events from the earlier ones"
Spelling: TypeAlias = Callable[[str, str], str]
"""Rewords advice, given the name of the model that it concerns."""


def curves_figure(fits: Mapping[str, Result]) -> Figure:
    """Return a figure with each fit's curve on axes of its own."""
    columns, flat = min(2, len(fits)), Fit.of(next(iter(fits.values()))).events.ndim == 1
    rows = -(-len(fits) // columns)
    size = (5.5 * columns + 3 * (columns == 1), (2.9 if flat else 4.2) * rows + (columns == 1))
    figure = Figure(figsize=size, layout="constrained")
    draw_curves(fits, [figure.add_subplot(rows, columns, k + 1) for k in range(len(fits))])
    return figure


def draw_curves(fits: Mapping[str, Result], axes: list[Axes]) -> None:
    """Draw each fit on its own axes, and all on one scale."""
    for k, (ax, (name, idata)) in enumerate(zip(axes, fits.items(), strict=True)):
        plot_intensity(idata, ax=ax, color=f"C{k}")
        ax.set_title(plain(name), loc="left", fontsize="medium")
    if Fit.of(idata).events.ndim > 1:
        share_scale(axes)
        return
    axes = [ax for ax in axes if ax.get_yscale() == "linear"]
    tops = sorted(ax.dataLim.ymax for ax in axes)
    if len(axes) > 2:  # one fit's band at the window's edge must not flatten all the rest
        means = max(np.nanmax(ax.lines[0].get_ydata()) for ax in axes)
        tops[-1] = min(tops[-1], max(1.2 * tops[-2], means))
    for ax in axes:
        ax.set_ylim(0, 1.05 * tops[-1])


def main_figure(summary: FitSummary | PanelExplanation) -> Figure:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    summary.plot(figure.add_subplot())
    return figure


def _opening(summary: FitSummary, warnings: Iterable[str], spell: Spelling) -> list[str]:
    """Return the report's opening: the answer, its figure, and the rate's parts."""
    sentences = summary.sentences
    fit, caveats = Fit.of(summary.fit), summary.findings.get("unexplained")
    name = fit.name
    parts = [
        paragraphs((spell(text, name) for text in sentences), "answer"),
        paragraphs([summary._footnote]),
    ]
    if summary.verdict.ok:
        parts.append(_verdict(summary.verdict, name, spell))
    elif caveats:
        parts.append(paragraphs([spell(caveats, name)], "fault"))
    parts.append(paragraphs((spell(text, name) for text in warnings), "fault"))
    parts.append(picture(summary.plot, (9.5, 4.6), (4.6, 3.9), "The rate, and any forecast"))
    parts += [maps_section(fit), periods_table(summary.periods)]
    if further := summary._further_sentences:
        parts += ["<h2>Further findings</h2>", paragraphs(spell(text, name) for text in further)]
    if (ahead := summary._ahead) and is_busy(fit):
        figure = Figure(figsize=(9.5, 3.4), layout="constrained")
        draw_forecast(figure.add_subplot(), fit, ahead.future, ahead.draws)
        parts += [
            "<h2>The last stretch, close up</h2>",
            image(figure, "The end, and the forecast"),
        ]
    if (number := panel_count(fit)) > 1:
        drawn = side_by_side(
            number, lambda axes: plot_components(summary.fit, ax=axes), "A component"
        )
        parts += ["<h2>The parts of the rate</h2>", drawn]
    return parts


def _verdict(verdict: Verdict, name: str, spell: Spelling) -> str:
    return paragraphs(
        (spell(text, name) for text in verdict.sentences), "fine" if verdict.ok else "fault"
    )


def _comparison(result: Comparison) -> list[str]:
    shown = result.fits | {"ensemble": result.stack}
    curves = side_by_side(
        len(shown), lambda axes: draw_curves(shown, axes), "The rate under one model"
    )
    left_out = LEFT_OUT if Fit.of(result.best).spells is None else "left-out subjects"
    reading = READING_THE_TABLE.format(FORWARD if "score" in result.table else left_out)
    table = f'<div class="wide">{result._repr_html_()}</div>'
    return ["<h2>Which model predicts best</h2>", table, paragraphs([reading]), curves]


def _checks(verdicts: Mapping[str, Verdict], ndim: int, spell: Spelling) -> list[str]:
    parts = ["<h2>Checks</h2>"]
    for k, (name, verdict) in enumerate(verdicts.items()):
        plots = side_by_side(2 + (ndim == 2), verdict.plot, f"Residuals of {name}")
        parts += [f"<h3>{escape(str(name))}</h3>", _verdict(verdict, name, spell)]
        parts += [
            f"<details{' open' if k == 0 else ''}><summary>Figures and plots</summary>",
            plots,
        ]
        parts += [f'<div class="wide">{verdict._table()}</div></details>']
    return parts


def _subjects_section(result: Comparison, warnings: Iterable[str], spell: Spelling) -> str:
    """Return the body of a report on fits of recurrent events."""
    parts = subjects_opening(result.best, str(next(iter(result.fits))), warnings)
    if len(result.fits) > 1:
        parts += _comparison(result)
    parts += _checks({name: verdict_on(fit) for name, fit in result.fits.items()}, 1, spell)
    return "\n".join([*parts, "<h2>The data</h2>", events_of(result.best)._repr_html_()])


def section(
    result: Comparison | Explanation | PanelExplanation,
    warnings: Iterable[str] = (),
    spell: Spelling = lambda text, _: text,
) -> str:
    """Return the body of a report on one set of events. `spell` may reword the checks' advice."""
    if isinstance(result, PanelExplanation):
        return panel_section(result, warnings)
    if isinstance(result, Explanation):
        events, verdicts = Fit.of(result.fit).events, {result.model: result.verdict}
        parts = [*_opening(result, warnings, spell), "<h2>What was tried</h2>", result._method()]
    elif Fit.of(result.best).spells is not None:
        return _subjects_section(result, warnings, spell)
    else:
        events, verdicts = (
            Fit.of(result.best).events,
            {n: verdict_on(f) for n, f in result.fits.items()},
        )
        (name, verdict), several = next(iter(verdicts.items())), len(verdicts) > 1
        source = f"By the model {name}{f', the best of {len(verdicts)}' if several else ''}:"
        summary = FitSummary._of(result.best, features_of(events), verdict)
        parts = [paragraphs([source]), *_opening(summary, warnings, spell)]
        failed = [f"{name} failed: {reason}" for name, reason in result.failures.items()]
        parts += _comparison(result) if several else [paragraphs(failed, "fault")]
    parts += _checks(verdicts, events.ndim, spell)
    return "\n".join([*parts, "<h2>The data</h2>", events._repr_html_(), paragraphs(events.notes)])


def explanation_of_panel(idata: Result) -> PanelExplanation:
    """Explain a panel's fit that `explain` did not make."""
    events, opening = total_of(events_of(idata))
    return PanelExplanation._of(
        idata, explain_series(events, keep_last=True), opening, "", 0, False
    )


def report(
    fits: Result | Mapping[str, Result] | Comparison | Explanation | PanelExplanation,
    path: FilePath,
    *,
    title: str = "The rate behind the events",
) -> None:
    """Write one HTML file with the answer in words, the rate and its parts, any comparison, and
    the checks.

    `fits` is a result, a dictionary of results, or what `fit_all` or `explain` returned.
    """
    if _compat.is_result(fits) and Fit.read(fits).is_panel:
        fits = explanation_of_panel(fits)
    elif _compat.is_result(fits):
        fits = {Fit.of(fits).name: fits}
    result = compared(fits, REFITS, None, {}, {}, {}) if isinstance(fits, Mapping) else fits
    write_whole(path, page(title, section(result)))
