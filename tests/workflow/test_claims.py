"""What the sentences say of simulated records, whatever model was fitted to them."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import explanations
import pymc_intensity as pmi
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.assumptions import Assumptions
from pymc_intensity.workflow.explaining.claims import COLUMNS
from pymc_intensity.workflow.explaining.explanation import FitSummary
from pymc_intensity.workflow.explaining.model_choice import first_choice
from pymc_intensity.workflow.explaining.screening import features_of
from pymc_intensity.workflow.verdict import check
from pymc_intensity_cli import main
from support import quick

pytestmark = pytest.mark.filterwarnings("ignore:No window was given")
RUN = {"random_seed": 1, "progressbar": False, "cores": 1}
GLM = {"trend": None, "noise": False}
DAY, HOUR, MONDAY = pd.Timedelta("1D"), pd.Timedelta("1h"), pd.Timestamp("2024-01-01")


def drawn(means):
    return np.random.default_rng(1).poisson(means)


def counted(values, step=DAY, **covariates):
    edges = pd.date_range(MONDAY, periods=len(values) + 1, freq=step)
    return pmi.Events.from_counts(values, edges, covariates=covariates or None)


def account(events, model="additive", **options):
    """What a report says of a short fit."""
    idata = quick(pmi.models.ZOO[model](events, **options), 100, tune=100)
    return FitSummary._of(idata, features_of(events), check(idata))


def prose(answer):
    rows = answer.claims.dropna(subset="observed")
    assert list(answer.claims) == COLUMNS and rows.eval("lower <= observed <= upper").all()
    return " ".join(answer.sentences)


def test_a_slump_is_told_although_the_noise_absorbs_it():
    days = np.arange(350)
    means = np.where(days % 7 > 4, 700, 1000) * np.select([days < 200, days < 280], [1, 0.1], 0.6)
    events = counted(drawn(means * np.random.default_rng(2).lognormal(0, 0.1, 350)))
    answer = account(events, trend=None, noise=True)
    text, story = prose(answer), answer.claims.query("topic == 'changes'")
    assert story["start"].tolist() == [MONDAY + k * DAY for k in (0, 200, 280)]
    assert story["estimate"].tolist() == pytest.approx([914, 91, 549], rel=0.05)
    assert "fell suddenly" in text and "peaks on weekdays" in text


def test_the_levels_are_those_of_the_rows_although_the_model_is_wrong():
    answer = account(counted(drawn(np.repeat([60, 20], 50))), cycles=[], **GLM)
    levels = answer.claims.query("topic == 'changes'")["estimate"]
    assert levels.tolist() == pytest.approx([60, 20], rel=0.05)
    assert "misses" in answer.findings["unexplained"] and "misses" not in prose(answer)


def test_nothing_is_said_of_a_cycle_that_the_fit_and_the_rows_disagree_on():
    events = counted(drawn(np.where(np.arange(140) % 7 > 4, 20, 60)))
    assert "cycles" in account(events, **GLM).findings
    assert "cycles" not in account(events, cycles=[], **GLM).findings


def two_kinds_of_day(weeks):
    hours = np.arange(weeks * 168)
    off = hours // 24 % 7 > 4
    shape = np.exp(np.where(off, 0.6, 2) * np.cos(2 * np.pi * (hours - np.where(off, 15, 8)) / 24))
    return 20 * shape / np.where(off, shape[off].mean(), shape[~off].mean()), off


def test_days_go_by_their_totals_and_each_kind_has_its_shape():
    means, off = two_kinds_of_day(4)
    events = counted(drawn(means), HOUR, working=1.0 - off)
    answer = account(events, **GLM)
    text = prose(answer)
    runs = re.findall(r"(weekdays|weekends) the daily cycle peaks from (\d+):00 until (\d+)", text)
    for (_, start, end), peak in zip(runs, (8, 15), strict=True):
        assert peak - 4 <= int(start) <= peak < int(end) <= peak + 5
    (effect,) = answer.claims.query("topic == 'covariates'").itertuples()
    assert effect.estimate == pytest.approx(1, abs=0.04) and "weekly cycle peaks" not in text
    panels = {ax.get_title("left"): ax for ax in pmi.plot_components(answer.fit)}
    assert panels["covariates"].lines[0].get_xdata() == pytest.approx([1], abs=0.3)
    assert len(panels["week"].lines[0].get_xdata()) == 7


def test_a_covariate_that_shapes_the_day_gets_its_own_cycle_and_is_told_by_its_total():
    means, off = two_kinds_of_day(3)
    events = counted(drawn(means), HOUR, working=1.0 - off)
    assert "day:working" in first_choice(events, features_of(events)).options["cycles"]
    answer = account(events, cycles=["day", "week"], **GLM)  # whose coefficient is far from 0
    assert pmi.coefficient_table(answer.fit)["rate_ratio"]["working"] < 0.8
    assert re.search(r"the rate with working is (0\.9[6-9]|1(\.0[0-3]| ))", prose(answer))


def test_a_cascade_that_runs_away_is_no_forecast():
    times = np.random.default_rng(1).uniform(0, 100, 200)
    answer = account(pmi.Events(times, (0, 100)), "self_exciting", branching=3, decay=5)
    assert "without bound" in answer.findings["forecast"] and "forecast" not in set(
        answer.claims["topic"]
    )


def test_the_weekly_panel_has_the_days_totals_and_the_daily_one_both_shapes():
    means, off = two_kinds_of_day(3)
    idata = quick(pmi.models.additive(counted(drawn(means * (1 + off)), HOUR), **GLM), 100)
    panels = {ax.get_title("left"): ax for ax in pmi.plot_components(idata)}
    assert panels["week"].lines[0].get_ydata() == pytest.approx(
        np.repeat([7 / 9, 14 / 9], [5, 2]), rel=0.08
    )
    peaks = {line.get_label(): line.get_ydata().argmax() for line in panels["day"].lines[:2]}
    assert panels["trend"].lines[0].get_ydata()[0] == pytest.approx(480 * 9 / 7, rel=0.03)
    assert peaks == {"weekdays": 8, "weekends": pytest.approx(15, abs=1)}


def test_there_is_no_ratio_to_nothing():
    hours = np.arange(3 * 168)
    is_open = (hours % 24 >= 9) & (hours % 24 < 18) & (hours // 24 % 7 < 6)
    events = counted(drawn(20 * is_open), HOUR)
    text = prose(account(events, **GLM))
    assert "no events from 18:00 until 09:00" in text and "no events on Sundays" in text
    assert "its lowest" not in text


def test_nor_to_a_category_without_events():
    state = np.random.default_rng(2).choice(["closed", "open", "sale"], 100)
    events = counted(drawn(20 * (state != "closed")), state=state)
    answer = account(events, cycles=[], **GLM)
    assert answer.findings["covariates"] == "There are no events where state is closed."


def test_a_harmonic_of_the_week_is_no_cycle_of_its_own():
    hours = np.arange(12 * 168)
    means = 10 * np.exp(np.sin(2 * np.pi * hours / 24) + 0.3 * np.sin(2 * np.pi * hours / 28))
    assert features_of(counted(drawn(means), HOUR)).cycles == ["day", "week"]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_that_never_tie_have_no_time_of_day(zone):
    days = np.sort(np.random.default_rng(1).choice(3000, 80, replace=False))
    dates = pd.DatetimeIndex(MONDAY + days * DAY).tz_localize(zone)
    assert features_of(pmi.Events(dates)).cycles == features_of(pmi.Events(days)).cycles == []
    assert "day_amplitude" not in pmi.models.additive(pmi.Events(dates)).named_vars


def test_a_report_names_a_cycle_that_the_fit_has_by_its_own_period():
    counts = drawn(3 * np.exp(0.4 * np.sin(2 * np.pi * np.arange(480) / 24)))
    answer = account(pmi.Events.from_counts(counts, range(481), unit="hour"), cycles=[24], **GLM)
    run = re.match(
        r"A cycle of 24 hours peaks from (\d+) h.*? until (\d+)", answer.findings["cycles"]
    )
    assert int(run[1]) < 6 < int(run[2]) <= 12


@pytest.mark.parametrize("offsets", [["-08:00"], ["-08:00", "-08:00", "+01:00", "+10:00"]])
def test_an_hour_is_on_the_clock_that_it_was_written_in(offsets):
    rng = np.random.default_rng(1)
    wall = MONDAY + pd.to_timedelta(
        24 * rng.integers(0, 40, 600) + rng.normal(14.5, 1.5, 600), "h"
    ).round("s")
    text = "\n".join(["time", *(time.isoformat() + rng.choice(offsets) for time in wall)])
    events = pmi.read_events(io.StringIO(text), quiet=True)
    answer, scope = pmi.explain(events, **RUN), {"pmi": pmi, "events": events}
    clock = "UTC-08:00" if len(offsets) == 1 else "local time as written"
    assert re.search(rf"peaks from 1[34]:00 until 1[56]:00 \({clock}\)", answer.findings["cycles"])
    exec(answer.code.splitlines()[0], scope)
    assert "tz_convert" in answer.code and scope["model"].free_RVs


def test_a_promotion_is_worded_as_one_and_is_not_held():
    rng = np.random.default_rng(1)
    promo, warmth = np.append(rng.random(199) < 0.1, True), rng.normal(15, 8, 200)
    table = {"promo": promo, "temp [C]": warmth, "law": np.arange(200) >= 150}
    means = 20 * 3.0**promo * np.exp(0.02 * (warmth - 15)) * 0.5 ** table["law"]
    events = counted(drawn(means), **table)
    answer = account(events, cycles=[], **GLM)
    text, ahead = prose(answer), answer.claims.query("topic == 'forecast'").iloc[0]
    (effect,) = answer.claims[
        answer.claims["sentence"].str.contains("the rate with promo")
    ].itertuples()
    assert effect.lower < 3 < effect.upper and "a rise of 10 in temp [C] multiplies" in text
    assert re.search(r"assumes promo at 1 for (7|11)% of the time.*; law at 1 throughout", text)
    assert ahead["estimate"] == pytest.approx(28 * 10 * (1 + 2 * promo.mean()), rel=0.1)
    assert (ahead["start"], ahead["end"]) == (MONDAY + 200 * DAY, MONDAY + 228 * DAY)


def test_working_days_go_on_by_the_week_and_a_price_from_where_it_is():
    days = np.arange(140)
    events = counted(np.ones(140, int), working=days % 7 < 5, price=days / 10, last=days == 139)
    future = Assumptions.of(events, 14.0).covariates.frame()
    assert future["working"].tolist() == [1, 1, 1, 1, 1, 0, 0] * 2
    assert future["price"][0] == pytest.approx(13.2, abs=0.1) and not future["last"].any()


def test_rows_that_share_a_time_are_said_to_and_trigger_nothing():
    rng = np.random.default_rng(1)
    times = np.repeat(rng.uniform(0, 100, 300), rng.integers(1, 5, 300))
    answer = pmi.explain(pmi.Events(times, (0, 100)), **RUN)
    text = prose(answer)
    assert "batches, at only 300 different times" in text
    assert "self_exciting" not in text + repr(answer.verdict) + repr(answer.tried)


def test_the_level_is_the_whole_rate_and_not_the_background():
    events = explanations.simulated("triggering", 100)
    answer = account(events, "self_exciting")
    (level,) = answer.claims.query("topic == 'level'")["estimate"]
    assert level == pytest.approx(events.n_events / 200) and "Events cluster" in prose(answer)


def test_caveats_are_three_short_sentences_with_the_worst_first():
    days, x = np.arange(200), np.random.default_rng(2).normal(size=200)
    means = np.where(days % 7 > 4, 20, 60) * (1 + (days > 100)) * np.exp(0.4 * x)
    answer = account(counted(drawn(means), x=x), cycles=[], covariates=[], **GLM)
    caveats = re.split(r"(?<=\.) ", answer.findings["unexplained"])
    assert len(answer.verdict.findings) > len(caveats) == 3 and max(map(len, caveats)) < 150
    assert "weekly cycle" in "".join(caveats[:2]) and "Pass" not in "".join(caveats)


def test_a_map_counts_its_points_and_not_its_risk():
    centres = np.arange(20) + 0.5
    x, y = np.meshgrid(centres, centres, indexing="ij")
    people = xr.DataArray(np.where(y < 2, 100.0, 1), {"x": centres, "y": centres}, ("x", "y"))
    cells = np.repeat(np.arange(400), drawn(0.15 * people.values * np.exp(x / 20)).ravel())
    points = np.column_stack([x.ravel(), y.ravel()])[cells] + np.random.default_rng(2).uniform(
        -0.5, 0.5, (len(cells), 2)
    )
    events = pmi.Events(
        points, [(0, 20)] * 2, exposure=people, covariates=people.copy(data=x).rename("z")
    )
    mean, _, densest = account(events, trend=None).claims.query("topic == 'trend'")["estimate"]
    assert mean == pytest.approx(len(points) / people.values.sum(), rel=0.01)
    assert densest == pytest.approx(np.mean(points[:, 1] < 2), abs=0.02)


def test_the_figure_has_the_whole_record_and_the_forecast_on_one_scale():
    events = counted(drawn(two_kinds_of_day(14)[0]), HOUR)
    ax = account(events, cycles=["day"], **GLM).plot()
    lines = {line.get_label().partition(",")[0]: line for line in ax.lines}
    assert len(lines["observed"].get_xdata()) == 98 and lines["fit"].get_xdata()[0] == MONDAY
    for line in (lines[name] for name in ("observed", "fit", "forecast")):
        np.testing.assert_allclose(line.get_ydata(), 480, rtol=0.2)


def test_the_command_writes_the_claims_and_speaks_of_years(tmp_path, capsys):
    table = pd.DataFrame(
        {"year": range(1950, 2020), "storms": drawn(np.repeat([10, 25], [40, 30]))}
    )
    table.to_csv(tmp_path / "storms.csv", index=False)
    assert main(["explain", str(tmp_path / "storms.csv"), "--out", str(tmp_path), "--quiet"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "from 1950 to 1989" in text and "In the next 7 years" in text
    *claims, ahead = json.loads((tmp_path / "claims.json").read_text("utf-8"))
    first = next(claim for claim in claims if claim["topic"] == "changes")
    assert list(first) == COLUMNS and first["observed"] == table["storms"][:40].mean()
    assert (ahead["start"], ahead["end"], ahead["observed"]) == (2020, 2027, None)


@pytest.mark.parametrize(
    ("days", "text"),
    [(1 / 24, "an hour"), (0.0875, "2.1 hours"), (7, "a week"), (1 / 48, "30 minutes")],
)
def test_durations_come_in_natural_units(days, text):
    assert words.duration(counted([1, 2]).axis, days) == text


@pytest.mark.parametrize(("unit", "zone"), [("hour", None), ("year", "Asia/Kolkata")])
def test_no_unit_or_zone_changes_what_is_claimed(unit, zone):
    times = explanations.simulated("changes cycles", 100).times
    window = MONDAY, MONDAY + 200 * DAY
    usual = account(pmi.Events(times, window), **GLM).claims
    events = pmi.Events(times.tz_localize(zone), window, unit=unit)
    claims, per_day = account(events, **GLM).claims, DAY / events.axis.tick
    story = claims["topic"].isin(["trend", "changes"])
    assert story.sum() > 1 and claims["topic"].equals(usual["topic"])
    assert claims["start"].dt.tz_localize(None).equals(usual["start"])
    np.testing.assert_allclose(claims["observed"][story] * per_day, usual["observed"][story])
