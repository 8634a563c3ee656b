"""Fits as one self-contained HTML page."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import FilePath
from pymc_intensity.events import Events
from pymc_intensity.workflow.checks.verdict import check
from pymc_intensity.workflow.files.saving import write_whole
from pymc_intensity.workflow.fit import Fit, events_of
from pymc_intensity.workflow.plots.axes import plain
from pymc_intensity.workflow.plots.curves import plot_intensity
from pymc_intensity.workflow.plots.maps import share_scale
from pymc_intensity.workflow.scoring.scores import REFITS
from pymc_intensity.workflow.scoring.zoo import Comparison, compared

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
summary { cursor: pointer; color: #1a5fb4 }
"""
READING_THE_TABLE = (
    "A higher elpd predicts left-out parts of the window better. A difference counts when it is "
    "more than about twice its standard error, dse. Unreliable cells may flatter a model."
)


def curves_figure(fits: Mapping[str, Result]) -> Figure:
    columns, flat = min(2, len(fits)), events_of(next(iter(fits.values()))).ndim == 1
    rows = -(-len(fits) // columns)
    size = (5.5 * columns + 3 * (columns == 1), (2.9 if flat else 4.2) * rows + (columns == 1))
    figure, first = Figure(figsize=size, layout="constrained"), None
    for k, (name, idata) in enumerate(fits.items()):
        ax = figure.add_subplot(rows, columns, k + 1, sharey=first)
        first = first or ax
        plot_intensity(idata, ax=ax, color=f"C{k}").set_title(
            plain(name), loc="left", fontsize="medium"
        )
    if not flat:
        share_scale(figure.axes)
    if flat and len(fits) > 2:  # one fit's band at the window's edge must not flatten all the rest
        tops = sorted(ax.dataLim.ymax for ax in figure.axes)
        means = max(np.nanmax(ax.lines[0].get_ydata()) for ax in figure.axes)
        figure.axes[0].set_ylim(0, 1.05 * min(tops[-1], max(1.2 * tops[-2], means)))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def section(result: Comparison, events: Events, warnings: Any = ()) -> str:
    """The body of a report on one set of events."""
    shown = result.fits | ({"ensemble": result.stack} if len(result.fits) > 1 else {})
    parts = ["<h2>The data</h2>", events._repr_html_(), _paragraphs(events.notes)]
    parts += [_paragraphs(warnings, "fault"), "<h2>The rate</h2>"]
    parts += [
        _image(curves_figure(shown), "The rate under each model"),
        "<h2>Which model predicts best</h2>",
    ]
    parts += [f'<div class="wide">{result._repr_html_()}</div>', _paragraphs([READING_THE_TABLE])]
    parts.append("<h2>Checks</h2>")
    for k, (name, idata) in enumerate(result.fits.items()):
        verdict, figure = check(idata), Figure(figsize=(11, 3.6), layout="constrained")
        verdict.plot(figure.subplots(1, 2 + (events.ndim == 2)))
        parts += [
            f"<h3>{escape(str(name))}</h3>",
            _paragraphs(verdict.sentences, "fine" if verdict.ok else "fault"),
        ]
        parts += [f"<details{' open' * (k == 0)}><summary>Figures and plots</summary>"]
        parts += [
            _image(figure, f"Residuals of {name}"),
            f'<div class="wide">{verdict._table()}</div></details>',
        ]
    return "\n".join(parts)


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
    fits: Result | Mapping[str, Result] | Comparison,
    path: FilePath,
    *,
    title: str = "The rate behind the events",
) -> None:
    """Write one HTML file with the data, the curves, the LOO table and the checks.

    `fits` is a result, a dictionary of results, or what `fit_all` returned.
    """
    if _compat.is_result(fits):
        fits = {Fit.of(fits).name: fits}
    result = fits if isinstance(fits, Comparison) else compared(fits, REFITS, None, {}, {}, {})
    write_whole(path, page(title, section(result, events_of(result.best))))
