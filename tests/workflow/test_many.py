import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import pymc_intensity as pmi

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_intensity.ConvergenceWarning"),
    pytest.mark.xdist_group("many"),
]
NAMES = ["../shop", "..\\shop", "SHOP", "shop", 7, ("a", 1)]
SERIES = {name: pmi.simulate(5 + k, (0, 10), random_seed=k) for k, name in enumerate(NAMES)}
SHORT = {"draws": 20, "tune": 20, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return pmi.sample_many(SERIES, folder=tmp_path_factory.mktemp("fits"), workers=2, **SHORT)


def assert_same_draws(fits, reference):
    assert list(fits) == NAMES
    for name in NAMES:
        np.testing.assert_array_equal(
            fits[name].posterior["heights"], reference[name].posterior["heights"]
        )


def test_each_series_gets_its_own_file_inside_the_folder(reference):
    assert len({path.name.lower() for path in reference.folder.glob("*.nc")}) == len(NAMES)
    assert [pmi.events_of(reference[name]).n_events for name in NAMES] == [
        e.n_events for e in SERIES.values()
    ]
    assert not reference.failures and (reference.table["ess"] > 0).all()


def test_only_what_changed_is_fitted_again_and_settings_are_not_mixed(reference):
    again = pmi.sample_many(SERIES | {"shop": SERIES[7]}, folder=reference.folder, **SHORT)
    assert again.resumed == 5 and again.table["events"]["shop"] == SERIES[7].n_events
    with pytest.raises(ValueError, match="model_options differ"):
        pmi.sample_many(SERIES, folder=reference.folder, model_options={"bins": 3}, **SHORT)


def test_failures_are_reported_even_those_that_kill_a_worker(tmp_path):
    def moody(events):
        if events.n_events == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return pmi.models.gamma_chain(events)

    series = {
        "deadly": pmi.Events([1], (0, 2)),
        "flat": pmi.simulate(9, [(0, 1)] * 2, random_seed=1),
        7: SERIES[7],
    }
    with pytest.warns(pmi.IntensityWarning, match="2 series failed"):
        fits = pmi.sample_many(series, moody, folder=tmp_path, workers=2, **SHORT)
    assert list(fits) == [7] and "worker died" in fits.failures["deadly"]
    assert "UnsuitableDataError" in fits.failures["flat"]


@pytest.mark.thorough
def test_a_killed_run_resumes_without_redoing_any(reference, tmp_path):
    """It dies with its third fit written, but not yet under its name."""
    script = f"""if __name__ == "__main__":
    import os, signal
    import pymc_intensity as pmi
    from pathlib import Path
    def die_at_the_third(_):
        if len(list(Path({str(tmp_path)!r}).glob("*.nc"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
    os.fsync = die_at_the_third
    series = {{n: pmi.simulate(5 + k, (0, 10), random_seed=k) for k, n in enumerate({NAMES!r})}}
    pmi.sample_many(series, folder={str(tmp_path)!r}, workers=1, **{SHORT!r})"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    fits = pmi.sample_many(SERIES, folder=tmp_path, **SHORT)
    assert fits.resumed == len(before) == 2
    assert all(path.stat().st_mtime_ns == written for path, written in before.items())
    assert_same_draws(fits, reference)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_draws_though_a_worker_is_killed(reference, tmp_path):
    from distributed import Client, LocalCluster

    victim = tmp_path / "victim"

    def gamma_chain(events):
        if events.n_events == size and not victim.exists():
            victim.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return pmi.models.gamma_chain(events)

    size, local = SERIES["SHOP"].n_events, {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        fits = pmi.sample_many(
            SERIES, gamma_chain, folder=tmp_path / "fits", client=client, **SHORT
        )
    assert victim.exists()
    assert_same_draws(fits, reference)
