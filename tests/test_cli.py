import inspect
import io
import os
import shlex
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity_cli import main
from pymc_intensity_cli.arguments import COMMANDS, DATASETS, READER, SUBJECT_DATASETS, parser
from pymc_intensity_cli.models import MODELS

SHORT = ["--quiet", "--draws", "100", "--tune", "100", "--chains", "2", "--refits", "0"]
QUICK = ["compare", "coal", *SHORT, "--models", "gamma_chain", "independent_gamma"]
HOSTILE = ["<script>document.title='x'</script>", "=1+1", "../up $a$"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit_groups(tmp_path):
    times = pmi.simulate(3, ("2024-01-01", "2024-02-01"), random_seed=1).times
    table = pd.concat([pd.DataFrame({"<b>when": times, "shop": name}) for name in HOSTILE])
    table.to_csv("calls.csv", index=False, sep=";")
    window = ["--window", "2024-01-01", "2024-02-01"]
    assert (
        main(
            [
                "fit",
                "calls.csv",
                "--group",
                "shop",
                "--mark",
                "shop",
                "--set",
                "bins=4",
                *window,
                *SHORT,
            ]
        )
        == 0
    )
    return tmp_path / "calls-results"


def test_compare_writes_everything_and_report_reads_it_back(tmp_path, capsys):
    assert main(QUICK) == 0
    printed, folder = capsys.readouterr().out, tmp_path / "coal-results"
    assert all(word in printed for word in ("191 times", "gamma_chain", "elpd", "r_hat"))
    assert plt.imread(folder / "curves.png").std() > 0.05
    curves = pd.read_csv(folder / "curves.csv").set_index("model")
    assert set(curves.index) == {"gamma_chain", "independent_gamma", "ensemble"}
    means = pmi.load(folder / "gamma_chain.nc").posterior["intensity"].mean(("chain", "draw"))
    assert list(curves["mean"]["gamma_chain"]) == pytest.approx(list(means.values))
    assert main([*QUICK, "--out", "coal-results"]) == 1
    assert "pass --force" in capsys.readouterr().err
    assert main(["report", "coal-results", "--refits", "0"]) == 0
    page = (tmp_path / "coal-report" / "report.html").read_text(encoding="utf-8")
    assert (
        page.count("<img") == 1 + 3 + 2 * 2  # the answer, the curves and the checks
        and "http" not in page.replace("http-equiv", "").split("base64")[0]
    )


def test_names_stay_text(tmp_path):
    folder = fit_groups(tmp_path)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert set(pd.read_csv(folder / "curves.csv")["group"]) == {HOSTILE[0], "'=1+1", HOSTILE[2]}
    assert sorted(os.listdir(tmp_path)) == ["calls-results", "calls.csv"]
    assert [pmi.load(path).posterior.sizes["bin"] for path in folder.glob("*/*.nc")] == [4] * 3


@pytest.mark.slow
def test_the_report_in_a_browser(tmp_path):
    from playwright.sync_api import sync_playwright

    address, requests = (fit_groups(tmp_path) / "report.html").as_uri(), []
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page(
            viewport={"width": 400, "height": 800}
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.title() == "The rate behind calls.csv" and requests == [address]
        assert f"Group {HOSTILE[0]}" in page.locator("h1").all_inner_texts()
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 500)")
            == [True] * 9
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 400


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "coal", "--models", "nonesuch"], "No model is named 'nonesuch'"),
        (["fit", "nowhere.csv"], "neither a file nor one of coal"),
        (["fit", "dates.csv"], "Pass --dayfirst or --no-dayfirst"),
        (["fit", "coal", "--time", "t"], "--time is for reading a data file"),
        (["fit", "coal", "--set", "binz=3", "--quiet"], "binz"),
        (["fit", "maples", "--model", "gamma_chain"], "these are in 2"),
        (["report", "broken.nc"], "broken.nc is damaged"),
        (["fit", "coal", "--draws", "0"], "not a whole number"),
    ],
)
def test_a_mistake_is_one_line(arguments, message, tmp_path, capsys):
    (tmp_path / "dates.csv").write_text("t\n01/02/2024\n03/04/2024\n")
    (tmp_path / "broken.nc").write_text("?")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments))
    (line,) = capsys.readouterr().err.partition("As a guess")[0].splitlines()
    assert stop.value.code in (1, 2) and message in line and len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["explain", "dates.csv"], "--dayfirst"),
        (["fit", "coal", "--set", "binz=3"], "gamma_chain has no option 'binz'"),
        (["forecast", "seatbelts", "--until", "1950"], "one time after the window"),
        (
            ["fit", "coal", "--model", "sparse_gp", "--method", "laplace"],
            "sparse_gp has no Laplace",
        ),
    ],
)
def test_a_mistake_is_reported_before_pymc_is_imported(arguments, message, tmp_path):
    (tmp_path / "dates.csv").write_text("t\n01/02/2024\n03/04/2024\n")
    command = [sys.executable, "-X", "importtime", "-m", "pymc_intensity_cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and message in done.stderr
    assert " pandas\n" in done.stderr and "pytensor" not in done.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pymc_intensity_cli", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--dayfirst" in done.stdout and "numpy" not in done.stderr


def test_every_data_set_and_reader_option_is_offered():
    offered = {*DATASETS, *SUBJECT_DATASETS, "sids_borders"}  # borders are no events
    assert offered == set(pmi.datasets.__all__)
    assert set(READER) == set(pmi.read_events.__kwdefaults__) - {"quiet"}


def test_the_table_of_models_is_the_zoo_s():
    for name in MODELS:
        assert MODELS[name] == list(inspect.signature(pmi.models.ZOO[name]).parameters)[1:]
    assert set(MODELS) == {n for n in pmi.models.ZOO if n in pmi.models.__all__}


def test_a_name_that_the_terminal_cannot_show(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("t,town\n1.5,Łódź\n2.25,Łódź\n7.1,Łódź\n", "utf-8")
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["fit", "a.csv", "--group", "town", "--window", "0", "9", *SHORT]) == 0
    terminal.flush()
    assert "\\u0141ód\\u017a" in terminal.buffer.getvalue().decode("cp1252")


def test_advice_is_spelled_as_a_flag_that_works(tmp_path, capsys):
    totals = pd.DataFrame({"day": range(12), "n": [3, 8, 9, 15, 22, 24, 31, 38, 40, 47, 55, 60]})
    totals.to_csv("a.csv", index=False)
    command = ["fit", "a.csv", "--time", "day", "--count", "n", "--force", *SHORT]
    main(command)
    assert "--cumulative" in capsys.readouterr().err
    assert main([*command, "--cumulative", "--out", "b"]) == 0
    assert pmi.events_of(pmi.load("b/gamma_chain.nc")).n_events == 60


def test_explain_answers_first(tmp_path, capsys):
    assert main(["explain", "coal", "--quiet"]) == 0
    printed, page = (
        capsys.readouterr().out,
        (tmp_path / "coal-results" / "report.html").read_text("utf-8"),
    )
    assert "It fell suddenly" in printed and "fit = pmi.sample(model" in printed
    assert page.index("It fell suddenly") < page.index("<img") < page.index("<h2>Checks")
    assert "intensity" in pmi.load(*tmp_path.glob("coal-results/*.nc")).posterior


def test_a_failed_check_names_flags_that_mend_it(tmp_path):
    for more, advised in (([], True), (["--set", "overdispersed=True"], False)):
        assert main(["fit", "cholera_1849", "--force", *more, *SHORT]) == 0
        page = (tmp_path / "cholera_1849-results" / "report.html").read_text("utf-8")
        assert ("Pass --set overdispersed=True." in page) == advised


def test_forecasts_and_backtests_are_written_as_tables(tmp_path, capsys):
    command = ["forecast", "seatbelts", "--until", "1986-01-01", *SHORT[:-2]]
    assert (
        main(command) == 1
        and "law, price, exposure: give it with --future" in capsys.readouterr().err
    )
    (tmp_path / "future.csv").write_text(
        "month,law,price,exposure\n1985-01-01,1,0.115,2e4\n1985-07-01,1,0.115,2e4\n"
    )
    tables = []
    for future in (["law=1", "price=0.115", "exposure=2e4"], ["future.csv"]):
        assert main([*command, "--force", "--future", *future]) == 0
        tables.append(pd.read_csv(tmp_path / "seatbelts-forecast" / "forecast.csv"))
    assert tables[0].equals(tables[1]) and len(tables[0]) == 12
    assert tables[0]["median"].sum() == pytest.approx(
        pmi.datasets.seatbelts().counts[-12:].sum(), rel=0.15
    )
    assert (
        main(
            [
                "backtest",
                "coal",
                "--horizon",
                "10",
                "--origins",
                "2",
                "--models",
                "gamma_chain",
                *SHORT[:-2],
            ]
        )
        == 0
    )
    table = pd.read_csv(tmp_path / "coal-backtest" / "backtest.csv")
    assert set(table["model"]) == {"gamma_chain", "seasonal_naive"} and (table["crps"] > 0).all()


def test_no_dependency_s_notice_is_printed(tmp_path):
    command = [sys.executable, "-m", "pymc_intensity_cli", "report", "broken.nc"]
    (tmp_path / "broken.nc").write_text("?")  # which only the whole library can find out
    fresh = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}  # ArviZ speaks up once a day
    done = subprocess.run(command, capture_output=True, text=True, env=fresh, check=False)
    assert len(done.stderr.splitlines()) == 1


def test_a_comparison_says_which_command_takes_its_advice(tmp_path):
    asked = ["compare", "cholera_1849", "--models", "gamma_chain", "--refits", "0", "--quiet"]
    assert main([*asked, "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "--set overdispersed=True. That goes with the command fit --model gamma_chain." in page


def write_wards(last):
    """Two groups of 120 days. The second has 90 a day on days 100 to 104, and `last` at the end."""
    counts = np.random.default_rng(1).poisson(30, (2, 120))
    counts[1, 100:105], counts[:, -1] = 90, (30, last)
    days = np.tile(pd.date_range("2024-01-01", periods=120), 2)
    table = pd.DataFrame({"day": days, "ward": np.repeat(HOSTILE[:2], 120), "n": counts.ravel()})
    table.to_csv("wards.csv", index=False)
    return ["wards.csv", "--count", "n", "--group", "ward", "--quiet"]


@pytest.mark.parametrize(
    ("last", "more", "status"), [(30, [], 0), (90, [], 3), (0, ["--direction", "fall"], 3)]
)
def test_monitor_s_status_says_whether_the_last_interval_has_an_alarm(last, more, status, tmp_path):
    assert main(["monitor", *write_wards(last), "--since", "2024-04-01", *more]) == status
    table = pd.read_csv("wards-monitor/monitor.csv")
    assert set(table["group"]) == {HOSTILE[0], "'=1+1"} and len(table) == 2 * 29
    assert table["alarm"].iloc[-1] == bool(status) and table["observed"].iloc[-1] == last
    assert len(list((tmp_path / "wards-monitor").glob("monitor-*.png"))) == 2


def test_impact_prints_its_sentences_and_writes_the_running_excess(capsys):
    stretch = ["--start", "2024-04-10", "--until", "2024-04-15", "--cycles", "none"]
    assert main(["impact", *write_wards(30), *stretch, "--placebos", "2"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "there were 450 events" in printed and "of 2" in printed and "This assumes" in printed
    last = pd.read_csv("wards-impact/impact.csv").iloc[-1]
    assert last["cumulative_lower"] < 300 < last["cumulative_upper"] < 400


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["monitor", "seatbelts", "--since", "1990"], "--since: 1 value is outside the window"),
        (["monitor", "seatbelts", "--since", "1969-06-01"], "at least 12 observed intervals"),
        (["impact", "maples", "--start", "0.5"], "needs events in time"),
        (["explain", "seatbelts", "--holidays", "Narnia"], "a country's ISO code"),
    ],
)
def test_the_judging_commands_say_what_is_needed(arguments, message, capsys):
    assert main(arguments) == 1 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [["backtest", "--horizon", "7D", "--method", "laplace"], ["monitor", "--since", "2024-04-20"]],
    ids=["backtest", "monitor"],
)
def test_one_group_s_failure_does_not_stop_the_others(command, capsys):
    arguments = [command[0], *write_wards(30), *command[1:], "--missing", "gap"]
    wards = pd.read_csv("wards.csv")
    wards.loc[:109, "n"] = np.nan  # the first ward has no history
    wards.to_csv("wards.csv", index=False)
    assert main(arguments) == 1
    assert f"warning: group {HOSTILE[0]!r}" in capsys.readouterr().err
    assert set(pd.read_csv(f"wards-{command[0]}/{command[0]}.csv")["group"]) == {"'=1+1"}


def test_explain_offers_a_flag_to_keep_the_last_interval(capsys):
    arguments = ["explain", *write_wards(3)[:3], "--quiet"]
    pd.read_csv("wards.csv")[120:].drop(columns="ward").to_csv("wards.csv", index=False)
    assert main([*arguments, "--no-exact"]) == 0
    assert "pass --keep-last." in " ".join(capsys.readouterr().out.split())
    assert main([*arguments, "--no-exact", "--keep-last"]) == 0
    assert "incomplete" not in capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS)
def test_help_opens_with_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[2] == "example:" and "the output:" in lines
    arguments = parser().parse_args(shlex.split(lines[3])[1:])
    assert arguments.command == command and set(READER) <= set(vars(arguments))
