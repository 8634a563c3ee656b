"""Write the report on a panel. Apart from one folded table, it does not grow with the series."""

from collections.abc import Iterable
from html import escape

from matplotlib.axes import Axes

from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.panel_explanation import PanelExplanation
from pymc_intensity.workflow.files.pages import paragraphs, periods_table, picture, side_by_side
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.maps import plot_map
from pymc_intensity.workflow.plots.panels import (
    MOST_MULTIPLES,
    draw_multiples,
    plot_ranking,
    ranking_height,
    shown_series,
)

THE_TABLE = (
    "Each series has its events and its observed mean rate, and then its pooled rate with a 95% "
    "interval. Pooling draws a series that has few events toward the others."
)


def panel_section(answer: PanelExplanation, warnings: Iterable[str]) -> str:
    """Return the body of the report, as HTML."""
    fit = Fit.read(answer.fit)
    panel, height = fit.panel_rates.panel, ranking_height(len(fit.panel_rates.names))
    sentences = [text for topic, text in answer.findings.items() if topic != "unexplained"]
    parts = [
        paragraphs(sentences, "answer"),
        paragraphs([answer._footnote]),
        paragraphs(warnings, "fault"),
    ]
    has_time = len(fit.panel_rates.jumps) > 2
    if has_time:
        total = picture(
            answer._total.plot, (9.5, 4.2), (4.6, 3.9), "The rate of the series together"
        )
        parts += ["<h2>The series together</h2>", total, periods_table(answer.periods)]
    ranking = picture(
        lambda ax: plot_ranking(answer.fit, ax=ax),
        (9.5, height),
        (4.6, height + 0.4),
        "The series by their mean rates",
    )
    parts += ["<h2>The series, ranked</h2>", ranking]
    if fit.panel_rates.borders is not None:
        parts.append(
            picture(lambda ax: plot_map(answer.fit, ax=ax), (9.5, 5.5), (4.6, 3.6), "The map")
        )
    table = answer.series.to_html(float_format=words.number, index_names=False)
    parts += [f"<details><summary>All {len(panel):,} series as a table</summary>"]
    parts += [paragraphs([THE_TABLE]), f'<div class="wide">{table}</div></details>']
    if has_time:
        parts += _multiples(fit, answer)
    verdict = answer.verdict
    parts += ["<h2>Checks</h2>", paragraphs(verdict.sentences, "fine" if verdict.ok else "fault")]
    parts += ["<details><summary>Figures and plots</summary>"]
    parts += [picture(verdict.plot, (9.5, height), (4.6, height), "The residuals")]
    parts += [f'<div class="wide">{verdict._table()}</div></details>', "<h2>The data</h2>"]
    parts += [panel._repr_html_(), f"<pre>{escape(answer.code)}</pre>" if answer.code else ""]
    return "\n".join(parts)


def _multiples(fit: Fit, answer: PanelExplanation) -> list[str]:
    """Return the small plots of some series, among which those that the answer names come first."""
    spread = [fit.panel_rates.names[s] for s in shown_series(fit.panel_rates, None, None)]
    names = list(dict.fromkeys([*answer.claims["series"].dropna(), *spread]))[:MOST_MULTIPLES]

    def draw(axes: list[Axes]) -> None:
        for name, ax in zip(names, axes, strict=True):
            draw_multiples(fit, [name], ax, 0.95)

    title = "Each series" if len(names) == len(fit.panel_rates.names) else "Some of the series"
    return [f"<h2>{title}</h2>", side_by_side(len(names), draw, "One series's rate", (3.8, 2.3))]
