"""MkDocs hooks that add the README, the notebooks and the API reference to the site."""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import pymc_intensity as pmi

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OUTSIDE = {"src/events/data/README.md": "data-licences.md", "LICENSE": "licence.md"}


def on_config(config):
    config.nav.insert(2, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})
    config.nav.append({"Licences": list(OUTSIDE.values())})


def api_reference():
    lines = ["# API reference"]
    modules = {"pmi": pmi, "pmi.models": pmi.models, "pmi.forms": pmi.forms}
    for title, module in (modules | {"pmi.datasets": pmi.datasets}).items():
        found = [getattr(module, name) for name in module.__all__]
        lines.append(f"## `{title}`")
        lines += [f"::: {o.__module__}.{o.__name__}" for o in found if callable(o)]
    lines.append("## What some functions return")
    returned = (
        inspect.signature(f).return_annotation
        for f in (
            pmi.fit_all,
            pmi.check,
            pmi.sample_many,
            pmi.inducing_points,
            pmi.conjugate_posterior,
        )
    )
    return "\n\n".join(lines + [f"::: {kind.__module__}.{kind.__name__}" for kind in returned])


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    pages |= {page: (ROOT / path).read_text(encoding="utf-8") for path, page in OUTSIDE.items()}
    pages["api.md"] = api_reference()
    for path in NOTEBOOKS:
        text, extras = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": image for name, image in extras["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links that suit the repository, turned into links within the site."""
    for path, name in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(path)}\)", f"]({name})", markdown)
    up = "../" * page.file.src_uri.count("/")
    return re.sub(
        r"\]\((?:\.\./)*(?:notebooks/)?(\w+)\.ipynb\)", rf"]({up}notebooks/\1.md)", markdown
    )
