import subprocess
import sys

import matplotlib.pyplot as plt

import pymc_intensity as pmi
from pymc_intensity_cli import DATASETS, main

QUICK = ["compare", "coal", "--quiet", "--models", "gamma_chain", "independent_gamma"]


def test_compare_prints_the_table_and_saves_the_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(QUICK) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("191 times", "gamma_chain", "elpd", "r_hat"))
    assert plt.imread(tmp_path / "coal-results" / "curves.png").std() > 0.05
    assert main([*QUICK, "--out", "coal-results"]) == 1
    assert "pass --force" in capsys.readouterr().err


def test_a_mistake_is_one_line(capsys):
    assert main(["compare", "coal", "--models", "nonesuch"]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pymc_intensity_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in done.stdout and "numpy" not in done.stderr


def test_every_bundled_data_set_is_offered():
    assert set(DATASETS) == set(pmi.datasets.__all__)
