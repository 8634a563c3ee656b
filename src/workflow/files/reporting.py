"""Fits as one self-contained HTML page."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import FilePath
from pymc_intensity.workflow.explaining.answer import Account, Explanation
from pymc_intensity.workflow.explaining.clues import clues_in
from pymc_intensity.workflow.files.saving import write_whole
from pymc_intensity.workflow.fit import Fit, events_of
from pymc_intensity.workflow.plots.axes import plain
from pymc_intensity.workflow.plots.components import panel_count, plot_components
from pymc_intensity.workflow.plots.curves import is_busy, plot_intensity
from pymc_intensity.workflow.plots.forecast import draw_forecast
from pymc_intensity.workflow.plots.maps import share_scale
from pymc_intensity.workflow.scoring.scores import REFITS
from pymc_intensity.workflow.scoring.zoo import Comparison, compared
from pymc_intensity.workflow.verdict import Verdict, check

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto }
.wide { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; border: 0; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { border: 0; border-bottom: 1px solid #e4e4e4; padding: .2rem .6rem; text-align: right }
tbody th { text-align: left }
.fault, .fine { padding: .4rem .8rem; border-left: 4px solid #c0392b; background: #fdf0ee }
.fine { border-color: #2e8b57; background: #eef8f1 }
.answer { font-size: 1.12rem; margin: .5rem 0 }
.note { color: #555 }
.panels { display: grid; gap: .8rem; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)) }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .6rem .8rem; font-size: 14px }
h1 { font-size: clamp(1.3rem, 5vw, 2rem) }
summary { cursor: pointer; color: #1a5fb4 }
"""
READING_THE_TABLE = (
    "A higher elpd predicts {} better. A difference counts when it is "
    "more than about twice its standard error, dse. Unreliable parts may flatter a model."
)
LEFT_OUT, FORWARD = "left-out parts of the window", "the later events from the earlier ones"
PANEL = 4.6, 3.3  # inches
Spelling: TypeAlias = Callable[[str, str], str]
"""Rewords advice, given the name of the model that it concerns."""


def curves_figure(fits: Mapping[str, Result]) -> Figure:
    columns, flat = min(2, len(fits)), events_of(next(iter(fits.values()))).ndim == 1
    rows = -(-len(fits) // columns)
    size = (5.5 * columns + 3 * (columns == 1), (2.9 if flat else 4.2) * rows + (columns == 1))
    figure = Figure(figsize=size, layout="constrained")
    draw_curves(fits, [figure.add_subplot(rows, columns, k + 1) for k in range(len(fits))])
    return figure


def draw_curves(fits: Mapping[str, Result], axes: list[Axes]) -> None:
    """Each on its own axes, and all on one scale."""
    for k, (ax, (name, idata)) in enumerate(zip(axes, fits.items(), strict=True)):
        plot_intensity(idata, ax=ax, color=f"C{k}")
        ax.set_title(plain(name), loc="left", fontsize="medium")
    if events_of(idata).ndim > 1:
        share_scale(axes)
        return
    axes = [ax for ax in axes if ax.get_yscale() == "linear"]
    tops = sorted(ax.dataLim.ymax for ax in axes)
    if len(axes) > 2:  # one fit's band at the window's edge must not flatten all the rest
        means = max(np.nanmax(ax.lines[0].get_ydata()) for ax in axes)
        tops[-1] = min(tops[-1], max(1.2 * tops[-2], means))
    for ax in axes:
        ax.set_ylim(0, 1.05 * tops[-1])


def png(figure: Figure, dpi: int = 100) -> bytes:
    """Only a map leaves margins to trim, and trimming draws the figure twice."""
    buffer, trim = io.BytesIO(), any(ax.get_aspect() != "auto" for ax in figure.axes)
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight" if trim else None)
    return buffer.getvalue()


def _source(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure, 130)).decode()}"


def _image(figure: Figure, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{_source(figure)}">'


def _panels(number: int, draw: Callable[[list[Axes]], object], description: str) -> str:
    """Each is an image of its own, so that they stand in a column on a narrow screen."""
    figures = [Figure(figsize=PANEL, layout="constrained") for _ in range(number)]
    draw([figure.add_subplot() for figure in figures])
    return f'<div class="panels">{"".join(_image(f, description) for f in figures)}</div>'


def main_figure(account: Account, size: tuple[float, float] = (9.5, 4.6)) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    account.plot(figure.add_subplot())
    return figure


def _opening(account: Account, warnings: Iterable[str], spell: Spelling) -> list[str]:
    """The answer, its figure, and the rate's parts."""
    told = [text for topic, text in account.findings.items() if topic != "unexplained"]
    fit, caveats = Fit.of(account.fit), account.findings.get("unexplained")
    name = fit.name
    parts = [
        _paragraphs((spell(text, name) for text in told), "answer"),
        _paragraphs([account._footnote]),
    ]
    if account.verdict.ok:
        parts.append(_verdict(account.verdict, name, spell))
    elif caveats:
        parts.append(_paragraphs([spell(caveats, name)], "fault"))
    parts.append(_paragraphs((spell(text, name) for text in warnings), "fault"))
    narrow = _source(main_figure(account, (4.6, 3.9)))
    wide = _image(main_figure(account), "The rate, and any forecast")
    parts.append(f'<picture><source media="(max-width: 40rem)" srcset="{narrow}">{wide}</picture>')
    if (ahead := account._ahead) and is_busy(fit):
        figure = Figure(figsize=(9.5, 3.4), layout="constrained")
        draw_forecast(figure.add_subplot(), fit, ahead.future, ahead.draws)
        parts += [
            "<h2>The last stretch, close up</h2>",
            _image(figure, "The end, and the forecast"),
        ]
    if (number := panel_count(fit)) > 1:
        drawn = _panels(number, lambda axes: plot_components(account.fit, ax=axes), "A component")
        parts += ["<h2>The parts of the rate</h2>", drawn]
    return parts


def _verdict(verdict: Verdict, name: str, spell: Spelling) -> str:
    return _paragraphs(
        (spell(text, name) for text in verdict.sentences), "fine" if verdict.ok else "fault"
    )


def _comparison(result: Comparison) -> list[str]:
    shown = result.fits | {"ensemble": result.stack}
    curves = _panels(len(shown), lambda axes: draw_curves(shown, axes), "The rate under one model")
    reading = READING_THE_TABLE.format(FORWARD if "score" in result.table else LEFT_OUT)
    table = f'<div class="wide">{result._repr_html_()}</div>'
    return ["<h2>Which model predicts best</h2>", table, _paragraphs([reading]), curves]


def _checks(verdicts: Mapping[str, Verdict], ndim: int, spell: Spelling) -> list[str]:
    parts = ["<h2>Checks</h2>"]
    for k, (name, verdict) in enumerate(verdicts.items()):
        plots = _panels(2 + (ndim == 2), verdict.plot, f"Residuals of {name}")
        parts += [f"<h3>{escape(str(name))}</h3>", _verdict(verdict, name, spell)]
        parts += [
            f"<details{' open' if k == 0 else ''}><summary>Figures and plots</summary>",
            plots,
        ]
        parts += [f'<div class="wide">{verdict._table()}</div></details>']
    return parts


def _paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def section(
    result: Comparison | Explanation,
    warnings: Iterable[str] = (),
    spell: Spelling = lambda text, _: text,
) -> str:
    """The body of a report on one set of events. `spell` may reword the checks' advice."""
    if isinstance(result, Explanation):
        events, verdicts = events_of(result.fit), {result.model: result.verdict}
        parts = [*_opening(result, warnings, spell), "<h2>What was tried</h2>", result._method()]
    else:
        events, verdicts = events_of(result.best), {n: check(f) for n, f in result.fits.items()}
        (name, verdict), several = next(iter(verdicts.items())), len(verdicts) > 1
        source = f"By the model {name}{f', the best of {len(verdicts)}' if several else ''}:"
        account = Account._of(result.best, clues_in(events), verdict)
        parts = [_paragraphs([source]), *_opening(account, warnings, spell)]
        failed = [f"{name} failed: {reason}" for name, reason in result.failures.items()]
        parts += _comparison(result) if several else [_paragraphs(failed, "fault")]
    parts += _checks(verdicts, events.ndim, spell)
    return "\n".join([*parts, "<h2>The data</h2>", events._repr_html_(), _paragraphs(events.notes)])


def page(title: str, body: str) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>{escape(title)}</title><style>{STYLE}</style>"
    )
    body = f"<body><h1>{escape(title)}</h1>\n{body}</body>"
    text = f'<!doctype html>\n<html lang="en"><head>{head}</head>{body}</html>\n'
    return text.encode(errors="replace")


def report(
    fits: Result | Mapping[str, Result] | Comparison | Explanation,
    path: FilePath,
    *,
    title: str = "The rate behind the events",
) -> None:
    """Write one HTML file with the answer in words, the rate and its parts, any comparison, and
    the checks.

    `fits` is a result, a dictionary of results, or what `fit_all` or `explain` returned.
    """
    if _compat.is_result(fits):
        fits = {Fit.of(fits).name: fits}
    result = compared(fits, REFITS, None, {}, {}, {}) if isinstance(fits, Mapping) else fits
    write_whole(path, page(title, section(result)))
