import runpy

import pytest

from pymc_intensity.custom_steps import compiled


@pytest.mark.parametrize(("edited", "hits"), [(False, 1), (True, 0)])
def test_an_edit_to_a_helper_s_file_outdates_the_cache(edited, hits, tmp_path, monkeypatch):
    source = tmp_path / "kernel.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(source), run_name="__main__")["double"]
    assert compiled.compiled(function)(2) == 4
    monkeypatch.setattr(compiled, "LAST_EDIT", compiled.LAST_EDIT + edited)
    again = compiled.compiled(function)
    assert again(2) == 4
    assert sum(again.stats.cache_hits.values()) == hits
