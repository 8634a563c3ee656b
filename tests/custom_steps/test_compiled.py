import os
import runpy

import pytest

from pymc_intensity.custom_steps import compiled, numba_internals


@pytest.mark.parametrize(("edited", "hits"), [(False, 1), (True, 0)])
def test_an_edit_to_a_helper_s_file_outdates_the_cache(edited, hits, tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(source), run_name="__main__")["double"]
    assert compiled.compiled(function)(2) == 4
    before = compiled.last_edit
    monkeypatch.setattr(compiled, "last_edit", lambda *folders: before(*folders) + edited)
    again = compiled.compiled(function)
    assert again(2) == 4
    assert sum(again.stats.cache_hits.values()) == hits


def test_an_edit_in_a_family_s_folder_counts(tmp_path):
    (tmp_path / "family").mkdir()
    (tmp_path / "family" / "kernel.py").touch()
    os.utime(tmp_path / "family" / "kernel.py", (5, 5))
    (tmp_path / "shared.py").touch()
    os.utime(tmp_path / "shared.py", (3, 3))
    assert compiled.last_edit(tmp_path, tmp_path / "family") == 5
    assert compiled.last_edit(tmp_path, tmp_path / "other") == 3


def test_an_edit_in_a_shared_folder_counts_for_every_family(tmp_path):
    (tmp_path / "numerics").mkdir()
    (tmp_path / "numerics" / "dense.py").touch()
    os.utime(tmp_path / "numerics" / "dense.py", (7, 7))
    assert compiled.last_edit(tmp_path, tmp_path / "family") == 7


def test_where_the_cache_cannot_watch_the_helpers_nothing_is_cached(tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    assert not numba_internals.extend_cache_stamp(object(), 1.0)
    monkeypatch.setattr(compiled, "extend_cache_stamp", lambda *_: False)
    assert compiled.compiled(runpy.run_path(str(source), run_name="__main__")["double"])(2) == 4
    assert not list(tmp_path.rglob("*.nbc"))


def test_this_numba_has_the_options_that_helpers_ask_for():
    assert len(numba_internals.helper_options()) == 4
