"""What `explain` says of holidays, the days of the month, shocks, and an unfinished end."""

import re

import holidays
import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from support import daily

DAYS = pd.date_range("2021-01-01", "2023-12-31")
STEADY = {"total", "peak", "level", "forecast"}


def explain(events, **options):
    return pmi.explain(events, random_seed=1, progressbar=False, exact=False, **options)


def claims(answer, topic):
    return answer.claims[answer.claims["topic"] == topic]


def with_holidays(*place, factor=0.4):
    known = holidays.country_holidays(*place)
    return 100 * np.where([day in known for day in DAYS], factor, 1)


def forecast_a_day(answer):
    row = claims(answer, "forecast").iloc[0]
    return row["estimate"] / (row["end"] - row["start"]).days


@pytest.mark.parametrize(("code", "name"), [("US", "the United States"), ("FR", "France")])
def test_it_names_the_country_whose_holidays_fit(code, name):
    answer = explain(daily(with_holidays(code)))
    assert f"On the public holidays of {name} ({code})" in answer.findings["calendar"]
    assert claims(answer, "calendar")["observed"].tolist() == pytest.approx([0.4], rel=0.1)
    assert set(answer.findings) == STEADY | {"calendar"} and not answer.cycles
    assert f"holidays('{code}')" in answer.code


def test_days_that_many_countries_share_name_none():
    answer = explain(daily(np.where(DAYS.strftime("%m-%d").isin(["12-25", "01-01"]), 20, 100)))
    assert re.fullmatch("On 25 December of each year.* On 1 January.*", answer.findings["calendar"])
    assert "unusual" not in answer.findings and len(pmi.unusual(answer.fit)) == 6


def test_a_calendar_can_be_named_or_declined():
    events = daily(with_holidays("DE", "BY"), covariates={"max temp": np.arange(len(DAYS)) % 11})
    named = explain(events, holidays="de-by")
    assert "On the public holidays of Germany (DE-BY) the rate is" in named.findings["calendar"]
    assert claims(named, "calendar")["observed"].iloc[0] == pytest.approx(0.4, rel=0.1)
    assert "`max temp` + holidays('DE', 'BY')" in named.code
    assert "holidays" not in explain(events, holidays=False).code
    with pytest.raises(ValueError, match="holidays must be a country's ISO code"):
        explain(events, holidays="Narnia")
    with pytest.raises(ValueError, match="needs events with dates"):
        explain(pmi.datasets.coal(), holidays="GB")


@pytest.mark.parametrize(
    ("chosen", "name"), [(DAYS.day == 1, "1st"), (DAYS.is_month_end, "last day")]
)
def test_a_day_of_the_month_is_no_cycle(chosen, name):
    answer = explain(daily(np.where(chosen, 120, 40)))
    assert answer.findings["calendar"].startswith(f"On the {name} of each month the rate is")
    assert claims(answer, "calendar")["estimate"].tolist() == pytest.approx([3], rel=0.07)
    assert set(answer.findings) == STEADY | {"calendar"} and not answer.cycles


def test_a_wild_day_is_told_apart_and_marked():
    rates = np.full(400, 100.0)
    rates[150] = 600
    events = daily(rates)
    answer = explain(events)
    assert f"unusually high on 2021-05-31: {events.counts[150]}," in answer.findings["unusual"]
    assert "level" in answer.findings and "unexplained" not in answer.findings
    assert forecast_a_day(answer) == pytest.approx(100, rel=0.03)
    assert any(name.startswith("unusual") for name in answer.plot().get_legend_handles_labels()[1])


def test_a_cliff_within_a_curve_is_told_by_its_own_size():
    days = np.arange(400)
    answer = explain(daily(np.where(days < 100, 100 + days, 40 - days / 15)))
    near = claims(answer, "changes")
    assert near["end"].iloc[0] == near["start"].iloc[1] == pd.Timestamp("2021-04-11")
    assert near["estimate"].tolist() == pytest.approx([193, 33], rel=0.12)


@pytest.mark.parametrize("shares", [[0.3], [0.7, 0.45, 0.2, 0.05]])
def test_an_unfinished_end_is_left_out_unless_it_is_kept(shares):
    events = daily(200 * np.append(np.ones(150), shares))
    answer = explain(events)
    row = claims(answer, "incomplete").iloc[0]
    assert row["observed"] == events.counts[(row["start"] - DAYS[0]).days :].sum()
    assert len(shares) <= (row["end"] - row["start"]).days <= len(shares) + 1
    assert "keep_last=True" in answer.findings["incomplete"] and "level" in answer.findings
    assert forecast_a_day(answer) == pytest.approx(200, rel=0.02)
    scope = {"pmi": pmi, "events": events}
    exec(answer.code.replace("random_seed", "progressbar=False, random_seed"), scope)
    np.testing.assert_array_equal(
        *(own["posterior"]["effects"] for own in (scope["fit"], answer.fit))
    )
    kept = explain(events, keep_last=True)
    assert "incomplete" not in kept.findings and pmi.events_of(kept.fit).n_events == events.n_events


@pytest.mark.parametrize(
    "rates",
    [
        np.append(np.full(150, 200), np.full(8, 60)),
        np.where(np.arange(150) % 7 == 2, 20, 200),  # which ends on a Sunday
        3000 * np.exp(-(((np.arange(100) - 50) / 25) ** 2)),
    ],
)
def test_a_real_fall_is_not_taken_for_an_unfinished_end(rates):
    assert "incomplete" not in explain(daily(rates)).findings


def test_leave_out_makes_a_gap_of_whole_intervals():
    events = daily([10] * 20)
    rest = events.leave_out("2021-01-05 12:00", "2021-01-08")
    assert (
        rest.window == events.window and rest.n_events == events.n_events - events.counts[4:7].sum()
    )
    assert len(rest.record.cells) == 17
    with pytest.raises(ValueError, match="lie all of the observed intervals"):
        events.leave_out("2021-01-01")
    with pytest.raises(ValueError, match="leave_out is for counts"):
        pmi.datasets.coal().leave_out(1900)
