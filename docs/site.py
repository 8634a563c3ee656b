"""MkDocs hooks that add the README, the notebooks and the reference's entries to the site."""

import inspect
import re
import textwrap
from functools import reduce
from pathlib import Path
from typing import get_args

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import pymc_intensity as pmi

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OUTSIDE = {"src/events/data/README.md": "data-licences.md", "LICENSE": "licence.md"}
ANNOTATIONS = [
    getattr(pmi, name).__annotations__["return"]
    for name in (
        "explain",
        "check",
        "fit_all",
        "sample_many",
        "inducing_points",
        "conjugate_posterior",
    )
]
RETURNED = {kind.__name__: kind for own in ANNOTATIONS for kind in get_args(own) or [own]}


def on_config(config):
    config.nav.insert(4, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})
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
    if inspect.isfunction(thing) or inspect.ismethod(thing) or thing in (pmi.Events, pmi.Panel):
        given = inspect.signature(thing).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
        call = textwrap.fill(name + str(inspect.Signature(bare)), 90, subsequent_indent="    ")
        parts.append(f"```python\n{call}\n```")
    parts.append(as_markdown(inspect.getdoc(thing)))
    bases = thing.__mro__ if name in RETURNED else [thing] if inspect.isclass(thing) else []
    ours = (base for base in bases if base.__module__.startswith("pymc_intensity"))
    for key in dict.fromkeys(key for base in ours for key in vars(base)):
        member = getattr(thing, key, None)
        if (
            key[0] != "_"
            and (inspect.isroutine(member) or isinstance(member, property))
            and member.__doc__
        ):
            parts.append(entry(f"{name}.{key}", member, level + 1))
    return "\n\n".join(parts)


def named(name):
    """A public name, or the class of what one returns."""
    *path, last = name.split(".")
    return RETURNED[name] if name in RETURNED else getattr(reduce(getattr, path, pmi), last)


def with_entries(reference):
    """Each name that a paragraph lists after "Entries:" gets its signature and its docstring."""

    def expanded(listed):
        return "\n\n".join(entry(name, named(name)) for name in re.findall(r"`(.+?)`", listed[1]))

    return re.sub(r"^Entries: (.+(?:\n.+)*)", expanded, reference, flags=re.M)


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    pages |= {page: (ROOT / path).read_text(encoding="utf-8") for path, page in OUTSIDE.items()}
    for path in NOTEBOOKS:
        text, extras = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": image for name, image in extras["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links that suit the repository, turned into links within the site."""
    if page.file.src_uri == "reference.md":
        markdown = with_entries(markdown)
    for path, name in OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(path)}\)", f"]({name})", markdown)
    up = "../" * page.file.src_uri.count("/")
    return re.sub(
        r"\]\((?:\.\./)*(?:notebooks/)?(\w+)\.ipynb\)", rf"]({up}notebooks/\1.md)", markdown
    )
