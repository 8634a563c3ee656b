"""The layout's rules, and the examples in the docstrings."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = {
    "src/events": "events",
    "custom_steps": "custom_steps",
    "models": "models",
    "src/workflow": "workflow",
}
SOURCES = [
    (layer, path)
    for folder, layer in LAYERS.items()
    for path in sorted((ROOT / folder).glob("*.py"))
]


def test_a_layer_imports_only_from_those_above():
    order = list(LAYERS.values())
    assert len(SOURCES) > 30
    for layer, path in SOURCES:
        text = path.read_text(encoding="utf-8")
        imported = set(re.findall(r"^ *from pymc_intensity(?:\.| import )(\w+)", text, re.M))
        assert imported <= {"_compat", *order[: order.index(layer) + 1]}, path
        if layer == "events" or path.stem.endswith("kernel"):
            assert not re.search(r"^ *(from|import) (pymc|pytensor)\b", text, re.M), path


@pytest.mark.parametrize(
    "name",
    [
        f"{layer}.{path.stem}"
        for layer, path in SOURCES
        if ">>>" in path.read_text(encoding="utf-8")
    ],
)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(f"pymc_intensity.{name}"))
    assert outcome.attempted and not outcome.failed
