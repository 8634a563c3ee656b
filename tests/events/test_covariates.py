"""Exposure and covariates: as they are given, read from a file, and honoured by every model."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_intensity as pmi
from pymc_intensity.events.storage import packing
from support import flat
from support.zoo import over

DAYS = pd.date_range("2024-01-01", periods=5)
FRAME = pd.DataFrame(
    {
        "temp": [1.5, 2, 4, 3],
        "sky": ["sun", "rain", "sun", "snow"],
        "open": [True, False, True, True],
    }
)
TEXT = (
    "day,n,people,temp,sky\n2024-01-01,3,1.5,7,sun\n2024-01-02,4,2,8.5,rain\n2024-01-04,9,4,6,sun\n"
)


def read(text=TEXT, **options):
    return pmi.read_events(io.StringIO(text), time="day", quiet=True, **options)


def test_they_survive_storage():
    events = pmi.Events.from_counts(
        [3, 0, 5, 2], DAYS, exposure=[1.5, 2, 2, 0.25], replicates=2, covariates=FRAME
    )
    for own in (events, packing.unpack(*packing.pack(events))):
        assert own.exposure["exposure"].tolist() == [3, 4, 0.5]
        assert own.covariates.astype(object).values.tolist() == FRAME.values.tolist()
        assert "temp, sky, open" in repr(own) and "per day and unit of exposure" in repr(own)


def test_rows_by_time_hold_until_the_next():
    rows = pd.DataFrame({"law": [1, 0, 2]}, [6, -3, 12])
    events = pmi.Events([1, 7], (0, 10), covariates=rows, exposure=pd.Series([2, 0.5], [0, 4]))
    assert events.covariates["law"].to_dict() == {0: 0, 6: 1} and events.record.exposure.total == 11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"covariates": FRAME.assign(temp=[1, 2, np.nan, 3])},
            "'temp' has no value in 1 interval; the first runs from 2024-01-03",
        ),
        (
            {"covariates": FRAME.assign(sky=["a", None, "b", None])},
            "'sky' has no value in 2 intervals",
        ),
        ({"covariates": FRAME[:3]}, "3 rows for 4 intervals"),
        (
            {"covariates": pd.DataFrame({"when": DAYS[:4]})},
            "'when' must hold numbers or categories",
        ),
        ({"exposure": [1, np.inf, 1, 1]}, "exposure has no value in 1 interval"),
        ({"exposure": [1, -1, 1, 1]}, "negative"),
        ({"exposure": [0, 1, 1, 1]}, "above zero in a gap"),
        ({"exposure": list("abcd")}, "one column of numbers"),
    ],
)
def test_bad_ones_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pmi.Events.from_counts([3, 0, 5, 2], DAYS, **options)


def test_they_must_cover_the_observed_time_and_no_more():
    late = pd.DataFrame({"law": [0, 1]}, [2, 6])
    with pytest.raises(ValueError, match=r"'law' has no value .* from 0\.0 to 2\.0"):
        pmi.Events([3, 7], (0, 10), covariates=late)
    assert pmi.Events([3, 7], (0, 10), covariates=late, gaps=[(0, 2)]).n_events == 2
    with pytest.warns(pmi.IntensityWarning, match="evenly spaced, but stop at 3"):
        pmi.Events([3, 7], (0, 10), covariates=FRAME)
    with pytest.warns(pmi.IntensityWarning, match="Folded events have no covariates"):
        pmi.Events([3, 7], (2, 10), covariates=late).fold(4)


def test_the_reader_takes_both():
    events = read(count="n", exposure="People", covariates=["temp", 5], missing="gap")
    assert events.exposure["exposure"].tolist() == [1.5, 2, 0, 4]
    assert events.covariates.dropna().values.tolist() == [[7, "sun"], [8.5, "rain"], [6, "sun"]]
    twice = TEXT + "2024-01-04,1,3,6,sun\n"
    assert (
        read(twice, count="n", exposure="people", missing="gap", repeated="sum")
        .exposure["exposure"]
        .iloc[-1]
        == 7
    )
    with pytest.raises(ValueError, match=r"'temp' has no value .* from 2024-01-03"):
        read(count="n", covariates="temp", missing="zero")
    with pytest.raises(ValueError, match="'temp' differs among the rows"):
        read(
            twice.replace("1,3,6", "1,3,9"),
            count="n",
            covariates="temp",
            missing="gap",
            repeated="sum",
        )
    with pytest.raises(ValueError, match="between events"), pytest.warns(pmi.IntensityWarning):
        read(covariates="temp")


def test_the_bundled_series():
    belts, bikes = pmi.datasets.seatbelts(), pmi.datasets.bike_rentals()
    assert (belts.n_events, belts.covariates["law"].sum()) == (23_578, 23)
    assert (bikes.n_events, len(bikes.record.cells)) == (1_243_103, 8645)


@over(lambda row: row.takes_any_times)
@pytest.mark.filterwarnings("ignore::pymc_intensity.FitWarning")
def test_every_model_honours_the_exposure(row):
    rng = np.random.default_rng(1)
    people = np.linspace(2e3, 2e4, 30) * rng.uniform(0.5, 1.5, 30)
    idata = row.fit(pmi.Events.from_counts(rng.poisson(0.01 * people), range(31), exposure=people))
    assert np.median(flat(pmi.intensity(idata)).mean(axis=0)) == pytest.approx(0.01, rel=0.06)
