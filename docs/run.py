"""Run the code of the guides, and store its output and its picture. With --check, only run it.

Usage: python docs/run.py [--check] [part of a guide's name ...]

A page's `python` blocks run in order, in one namespace. What a block prints fills the `text` block
after it, and the last figure becomes the page's image.
"""

import contextlib
import io
import logging
import re
import sys
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import pymc_intensity as pmi

GUIDES = Path(__file__).parent / "guides"
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.S)
IMAGE = re.compile(r"!\[.*?\]\((.*?)\)")


def run(path, store):
    import matplotlib.pyplot as plt

    names, text = {}, path.read_text(encoding="utf-8")

    def executed(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], path.name, "exec"), names)
        lines = "".join(
            f"{line.rstrip()}\n" for line in printed.getvalue().strip("\n").splitlines()
        )
        return f"{block[1]}\n```text\n{lines}```\n" if lines else block[1]

    text = BLOCK.sub(executed, text)
    (image,) = IMAGE.findall(text)
    if not plt.get_fignums():
        raise RuntimeError(f"{path.name} draws no picture.")
    if store:
        plt.savefig(path.parent / image, dpi=90)
        path.write_text(text, encoding="utf-8")
    plt.close("all")


if __name__ == "__main__":
    matplotlib.use("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 12)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    # A guide must not need a caveat that it does not show.
    for category in (pmi.ConvergenceWarning, pmi.FitWarning):
        warnings.simplefilter("error", category)
    parts = [argument for argument in sys.argv[1:] if argument != "--check"] or [""]
    for guide in sorted(GUIDES.glob("*.md")):
        if any(part in guide.name for part in parts):
            print(f"Running {guide.name}", flush=True)
            run(guide, "--check" not in sys.argv)
