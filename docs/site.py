"""MkDocs hooks that add the README, the notebooks and the API reference to the site."""

import inspect
import re
import textwrap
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


def as_markdown(docstring):
    """A NumPy-style docstring, with its sections' entries as a definition list."""
    text, *rest = re.split(r"^(\w+)\n-{3,}\n", docstring or "", flags=re.M)
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            body = f"```python\n{body.strip()}\n```"
        else:
            body = re.sub(r"^(\S.*)\n    ", r"\n`\1`\n:   ", body, flags=re.M)
            body = re.sub(r"^([\w*, ]+(?: : .*)?)$", r"\n`\1`\n", body, flags=re.M)
        text += f"\n\n**{title}**\n\n{body}"
    return text


def entry(name, thing, level=3):
    parts = [f"{'#' * level} `{name}`"]
    if inspect.isfunction(thing) or inspect.ismethod(thing) or thing is pmi.Events:
        given = inspect.signature(thing).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
        call = textwrap.fill(name + str(inspect.Signature(bare)), 90, subsequent_indent="    ")
        parts.append(f"```python\n{call}\n```")
    parts.append(as_markdown(inspect.getdoc(thing)))
    for key in vars(thing) if inspect.isclass(thing) else ():
        member = getattr(thing, key, None)
        if (
            key[0] != "_"
            and (inspect.isroutine(member) or isinstance(member, property))
            and member.__doc__
        ):
            parts.append(entry(f"{name}.{key}", member, level + 1))
    return "\n\n".join(parts)


def api_reference():
    lines = ["# API reference"]
    for title, module in [
        ("pmi", pmi),
        *((f"pmi.{n}", getattr(pmi, n)) for n in ("models", "forms", "datasets")),
    ]:
        lines.append(f"## `{title}`")
        lines += [
            entry(n, getattr(module, n)) for n in module.__all__ if callable(getattr(module, n))
        ]
    lines.append("## What some functions return")
    for function in (
        pmi.fit_all,
        pmi.check,
        pmi.sample_many,
        pmi.inducing_points,
        pmi.conjugate_posterior,
    ):
        kind = inspect.signature(function).return_annotation
        lines.append(entry(kind.__name__, kind))
    return "\n\n".join(lines)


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
