"""The layout's rules, and the examples in the docstrings."""

import ast
import doctest
import importlib
import re
import tomllib
from functools import cache
from pathlib import Path

import pytest

from pymc_intensity.custom_steps.compiled import SHARED_FOLDERS

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
LAYERS = {
    "src/events": "events",
    "custom_steps": "custom_steps",
    "models": "models",
    "src/workflow": "workflow",
}
WORKFLOW = [
    *("progress", "executors", "words", "description", "fit"),
    *("summaries", "checks", "fitting", "scoring", "surprises", "plots", "verdict"),
    *("explaining", "files", "many"),
]
SOURCES = {
    ".".join([layer, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for folder, layer in LAYERS.items()
    for path in sorted((ROOT / folder).rglob("*.py"))
}


@cache
def imported(name):
    """What a module imports, with our own package's name left off, even within a function."""
    tree, found = ast.parse(SOURCES[name].read_text(encoding="utf-8")), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {module.removeprefix("pymc_intensity.") for module in found}


def reached(name):
    found, waiting = set(), {name}
    while waiting:
        found |= waiting
        waiting = {m for n in waiting & set(SOURCES) for m in imported(n)} - found
    return {module.split(".")[0] for module in found} | found


def test_every_source_file_is_checked_here_and_installed():
    everything = {
        p for top in ("src", "models", "custom_steps") for p in (ROOT / top).rglob("*.py")
    }
    assert {path.parent for path in everything - set(SOURCES.values())} == {
        ROOT / "src",
        ROOT / "src" / "cli",
    }
    packages = {f"pymc_intensity.{name.rpartition('.')[0]}" for name in SOURCES}
    listed = set(SETTINGS["tool"]["setuptools"]["packages"])
    assert listed == packages | {"pymc_intensity", "pymc_intensity_cli"}


def test_a_layer_imports_only_from_those_above():
    order = list(LAYERS.values())
    for name in SOURCES:
        later = order[order.index(name.split(".")[0]) + 1 :]
        assert not {module.split(".")[0] for module in imported(name)} & set(later), name


def test_the_data_and_the_kernels_do_without_pymc():
    assert "pymc" in reached("custom_steps.steps")
    for name in SOURCES:
        if name.startswith("events") or name.endswith("kernel"):
            assert not reached(name) & {"pymc", "pytensor"}, name


def backward_imports(imports):
    """Among the workflow's folders and files, given what each module `imports`."""
    found = set()
    for name in SOURCES:
        if name.startswith("workflow.") and name != "workflow.__init__":
            later = WORKFLOW[WORKFLOW.index(name.split(".")[1]) + 1 :]
            parts = {m.split(".")[1] for m in imports(name) if m.startswith("workflow.")}
            found |= {(name, part) for part in parts & set(later)}
    return found


def test_the_workflow_s_imports_run_one_way():
    assert backward_imports(imported) == set()
    assert ("workflow.checks.pairs", "plots") in backward_imports(lambda _: {"workflow.plots.maps"})


def test_the_workflow_imports_no_family_of_models():
    families = {path.parent.name for path in (ROOT / "custom_steps").glob("*/__init__.py")}
    families -= set(SHARED_FOLDERS)
    inside = tuple(f"{top}.{family}." for top in ("models", "custom_steps") for family in families)
    offenders = {name for name in SOURCES if any(m.startswith(inside) for m in imported(name))}
    assert "models.baselines.counts" in offenders
    assert not {name for name in offenders if name.startswith("workflow")}


def test_no_two_files_import_each_other():
    pairs = [(a, b) for a in SOURCES for b in imported(a) & set(SOURCES) if a in imported(b)]
    assert not pairs


def test_an_import_inside_a_function_is_seen():
    assert "distributed" in imported("workflow.executors")


def test_a_family_has_one_name_for_its_models_and_its_steps():
    steps, models = (
        {path.parent.name for path in (ROOT / top).glob("*/__init__.py")}
        for top in ("custom_steps", "models")
    )
    assert steps - set(SHARED_FOLDERS) == models - {"baselines"} and len(steps) >= 5


@pytest.mark.parametrize(
    "name", [name for name, path in SOURCES.items() if ">>>" in path.read_text(encoding="utf-8")]
)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(f"pymc_intensity.{name}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_plots(path):
    assert '"image/png"' in path.read_text(encoding="utf-8")


def test_the_reference_lists_each_public_name_once():
    import pymc_intensity as pmi

    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(.+?)`", "\n".join(re.findall(r"^Entries: (.+(?:\n.+)*)", text, re.M)))
    modules = {
        "": pmi,
        **{f"{name}.": getattr(pmi, name) for name in ("models", "forms", "datasets")},
    }
    public = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert len(listed) == len(set(listed)) and not public - set(listed)
