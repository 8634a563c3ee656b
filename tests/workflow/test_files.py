import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from fixtures.make import answers

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.workflow.fit import Fit
from support import quick

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("format_*/*.nc"))
TWEETS = pmi.datasets.tweets().fold("1D", tz="America/New_York")


@pytest.fixture(scope="module")
def idata():
    return quick(pmi.models.gamma_chain(TWEETS), 20, tune=20)


def test_there_is_a_fixture_of_each_model_from_each_stack():
    for stack in ("pymc5", "pymc6"):
        assert {f"{name}-{stack}" for name in pmi.models.ZOO} <= {path.stem for path in FIXTURES}


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning", "ignore:.*capped")
def test_a_fit_saved_by_an_earlier_release_gives_the_same_answers(path):
    old, expected = pmi.load(path), json.loads(path.with_suffix(".json").read_text())
    for name, values in answers(old).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)
    assert (
        pmi.plot_intensity(old) is not None
        and len(pmi.compare({"a": old, "b": old}, refits=0)) == 2
    )


@pytest.mark.filterwarnings("ignore::pymc_intensity.LooWarning")
def test_everything_comes_back_and_arviz_opens_it(idata, tmp_path):
    pmi.save(idata, tmp_path / "fit.nc")
    back = pmi.load(tmp_path / "fit.nc")
    assert type(back) is type(idata) and set(_compat.group_names(back)) == set(
        _compat.group_names(idata)
    )
    for name in _compat.group_names(idata):
        xr.testing.assert_equal(_compat.get_group(back, name), _compat.get_group(idata, name))
    assert list(pmi.events_of(back).marks) == list(TWEETS.marks)
    assert pmi.compare({"old": idata, "new": back}, refits=0)["elpd_diff"].abs().max() == 0
    assert az.from_netcdf(tmp_path / "fit.nc").posterior["heights"].shape[1] == 20
    pmi.save(back, tmp_path / "fit.nc")
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_a_full_disk_leaves_the_old_file_whole(idata, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.nc"):
        pmi.save(idata, tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_kill_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "fit.nc").write_bytes(b"old")
    script = (
        "import os, sys, pymc_intensity as pmi; idata = pmi.load(sys.argv[1]);"
        "os.fsync = lambda _: os.kill(os.getpid(), 9); pmi.save(idata, sys.argv[2])"
    )
    done = subprocess.run([sys.executable, "-c", script, FIXTURES[0], tmp_path / "fit.nc"])
    assert done.returncode == -9 and (tmp_path / "fit.nc").read_bytes() == b"old"


def test_damaged_foreign_and_newer_files_get_a_clear_error(idata, tmp_path):
    path = tmp_path / "fit.nc"
    pmi.save(idata, path)
    whole = path.read_bytes()
    inside = whole.index(idata.posterior["heights"].values.tobytes()[:64])
    for content in (b"", whole[: len(whole) // 2], whole[:inside] + b"?" * 8 + whole[inside + 8 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"fit\.nc is damaged"):
            pmi.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit of pymc-intensity"):
        pmi.load(path)
    path.write_bytes(whole)
    import h5py

    with h5py.File(path, "r+") as file:
        file["constant_data"].attrs["intensity_format"] = 99
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pmi.load(path)


def test_too_large_a_result_is_refused_at_once():
    with pytest.raises(ValueError, match="GiB, and the limit is 8 GiB"):
        pmi.sample(pmi.models.gamma_chain(TWEETS), 10**7)


def test_an_erlang_fit_of_the_first_release_is_refitted_with_its_own_components():
    old = pmi.load(FIXTURES[0].with_name("erlang_mixture-pymc5.nc"))
    assert old.attrs["intensity_format"] == 1 and Fit.of(old).recipe == {"components": 73}
