"""Build the pieces of a self-contained HTML page, in which the user's text stays text."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import TypeAlias

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto }
.wide { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; border: 0; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { border: 0; border-bottom: 1px solid #e4e4e4; padding: .2rem .6rem; text-align: right }
tbody th { text-align: left; overflow-wrap: break-word }
.fault, .fine { padding: .4rem .8rem; border-left: 4px solid #c0392b; background: #fdf0ee }
.fine { border-color: #2e8b57; background: #eef8f1 }
.answer { font-size: 1.12rem; margin: .5rem 0 }
.note { color: #555 }
.panels { display: grid; gap: .8rem; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)) }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .6rem .8rem; font-size: 14px }
h1 { font-size: clamp(1.3rem, 5vw, 2rem) }
summary { cursor: pointer; color: #1a5fb4 }
"""
Size: TypeAlias = tuple[float, float]
# The size of one plot among several, in inches.
PANEL = 4.6, 3.3


def png(figure: Figure, dpi: int = 100) -> bytes:
    """Return a figure as PNG. Only a map is trimmed, since trimming draws the figure twice."""
    buffer, trim = io.BytesIO(), any(ax.get_aspect() != "auto" for ax in figure.axes)
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight" if trim else None)
    return buffer.getvalue()


def data_url(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure, 130)).decode()}"


def image(figure: Figure, description: str) -> str:
    return f'<img alt="{escape(description)}" src="{data_url(figure)}">'


def side_by_side(
    number: int, draw: Callable[[list[Axes]], object], description: str, size: Size = PANEL
) -> str:
    """Return several plots, each an image of its own, so that a narrow screen stacks them."""
    figures = [Figure(figsize=size, layout="constrained") for _ in range(number)]
    draw([figure.add_subplot() for figure in figures])
    return f'<div class="panels">{"".join(image(f, description) for f in figures)}</div>'


def paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def page(title: str, body: str) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>{escape(title)}</title><style>{STYLE}</style>"
    )
    body = f"<body><h1>{escape(title)}</h1>\n{body}</body>"
    text = f'<!doctype html>\n<html lang="en"><head>{head}</head>{body}</html>\n'
    return text.encode(errors="replace")


def picture(draw: Callable[[Axes], object], wide: Size, narrow: Size, description: str) -> str:
    """Return a plot that is drawn twice, for a wide screen and for a phone's."""
    small, large = (Figure(figsize=size, layout="constrained") for size in (narrow, wide))
    for figure in (small, large):
        draw(figure.add_subplot())
    source = f'<source media="(max-width: 40rem)" srcset="{data_url(small)}">'
    return f"<picture>{source}{image(large, description)}</picture>"


def periods_table(periods: pd.DataFrame) -> str:
    """Return the section with an answer's counts by whole period, if it has any."""
    if periods.empty:
        return ""
    forms = {"count": "{:,}".format, "ratio": "{:.2f}".format}
    table = periods.to_html(index=False, formatters=forms, na_rep="")
    note = "Each period stops before its end. The ratio is to the like period before."
    return f'<h2>The counts by period</h2>{paragraphs([note])}<div class="wide">{table}</div>'
