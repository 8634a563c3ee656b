"""The files of `real_files.py`, read with pandas and without this library."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

BUNDLED = Path(__file__).parents[1] / "src" / "events" / "data"
DAY, GRID = pd.Timedelta(days=1), 1_000_003


@dataclass
class InTime:
    """`rows` have a `time` and a `count`. `watched` has a `time`, and the `exposure` from then on.

    For counts the two are one table. Exposure is in days, if the times are datetimes.
    """

    rows: pd.DataFrame
    watched: pd.DataFrame
    start: object
    end: object
    is_counts: bool


@dataclass
class InThePlane:
    points: pd.DataFrame
    window: shapely.Geometry


def _days(length):
    return (
        length / DAY if isinstance(length, pd.Timedelta | pd.TimedeltaIndex | pd.Series) else length
    )


def times(values, window=None, step=None, replicates=lambda grid: 1, written=None):
    """`written` has the times on their own clocks, if those differ."""
    values = pd.Series(values).dropna()
    start, end = window or (values.min(), values.max() if step is None else values.max() + step)
    grid = pd.Series(start + (np.arange(GRID) + 0.5) / GRID * (end - start))
    watched = pd.DataFrame({"time": grid, "exposure": replicates(grid) * _days(end - start) / GRID})
    rows = pd.DataFrame(
        {"time": values, "count": 1, "written": values if written is None else written}
    )
    return InTime(rows, watched, start, end, False)


def counts(starts, values, step, exposure=1, **covariates):
    starts = pd.Series(np.asarray(starts))
    lengths = (
        (starts + step - starts) if starts.dtype.kind != "M" else (starts + step - starts) / DAY
    )
    table = pd.DataFrame({"time": starts, "count": np.asarray(values), **covariates})
    table["exposure"] = lengths * np.asarray(exposure)
    table = table.dropna(subset="count").sort_values("time")
    return InTime(table, table, starts.min(), starts.max() + step, True)


def _polygon(path):
    return shapely.from_geojson(json.dumps(json.loads(path.read_text())["geometry"]))


def _naive(column, **options):
    return pd.to_datetime(column, utc=True, **options).dt.tz_localize(None)


def read(folder, name):
    path = folder / name if "/" in name else BUNDLED / f"{name}.csv"
    stem, hour, week, month = path.stem, pd.Timedelta("1h"), 7 * DAY, pd.DateOffset(months=1)
    if stem == "us_power_outages":
        table = pd.read_excel(path, header=5)[1:].dropna(subset="OUTAGE.START.TIME")
        clock = pd.to_timedelta(table["OUTAGE.START.TIME"].astype(str))
        return times(pd.to_datetime(table["OUTAGE.START.DATE"]) + clock)
    options = {
        "bakery": {"header": None},
        "prophet_commits": {"header": None},
        "brazil_road_accidents_latin1": {"sep": ";", "encoding": "latin1"},
        "finpines_xy": {"sep": r"\s+"},
        "rki_influenza_weekly": {"sep": "\t"},
    }
    table = pd.read_csv(path, **options.get(stem, {}))
    first = table.iloc[:, 0]

    def dated(column, step, **more):
        return counts(pd.to_datetime(first, format="ISO8601"), table[column], step, **more)

    def months(column, **more):
        return counts(
            pd.to_datetime(table[["year", "month"]].assign(day=1)), table[column], month, **more
        )

    def influenza():
        own = table[(table["Region"] == "Deutschland") & (table["Altersgruppe"] == "00+")]
        return counts(
            pd.to_datetime(own["Meldewoche"] + "-1", format="%G-W%V-%u"), own["Fallzahl"], week
        )

    def engines():
        ends = np.sort(pd.read_csv(path.with_name("valveseat_series.csv"))["end"])
        return times(
            table["time"], (0, ends[-1]), replicates=lambda t: len(ends) - ends.searchsorted(t)
        )

    def commits():
        usual = pd.Timedelta(first.str[19:].mode()[0] + ":00")
        return times(_naive(first) + usual, written=pd.to_datetime(first.str[:19]))

    def traffic():
        own = table.drop_duplicates("date_time")
        return counts(pd.to_datetime(own["date_time"]), own["traffic_volume"], hour)

    def bundled_seatbelts():
        starts = pd.date_range("1969", periods=len(table), freq="MS")
        return counts(starts, table["killed"], month, table["kms"])

    def bundled_bikes():
        starts = pd.Timestamp("2011") + first * hour
        return counts(starts, table["rentals"], hour, workingday=table["workingday"])

    def border():
        return _polygon(path.with_name(stem.replace("points", "window.geojson")))

    readers = {
        "aircrashes": lambda: times(pd.to_datetime(first), step=DAY),
        "animal_complaints": lambda: times(pd.to_datetime(first)),
        "bakery": lambda: times(pd.to_datetime(first + " " + table[1])),
        "cdnow": lambda: times(pd.to_datetime(first.astype(str)), step=DAY),
        "goal_minutes": lambda: times(first, step=1),
        "i94": traffic,
        "nstorms": lambda: counts(table["year"], table["TOTAL"], 1),
        "nyc_taxi": lambda: dated("value", hour / 2),
        "pedestrians": lambda: dated("y", DAY),
        "prophet_commits": commits,
        "salesmonthly": lambda: counts(pd.to_datetime(first.str[:7]), table["N05C"], month),
        "brazil_road": lambda: times(
            pd.to_datetime(table["data_inversa"] + " " + table["horario"])
        ),
        "finpines": lambda: InThePlane(table, shapely.box(-5, -8, 5, 2)),
        "rki_influenza": influenza,
        "software": lambda: times(table["FT"]),
        "spikes": lambda: times(table["SpikeTime"], step=1, replicates=lambda t: 100),
        "usgs": lambda: times(_naive(first)),
        "brl_usd": lambda: times(pd.to_datetime(first)),
        "covid": lambda: dated("cases", DAY),
        "dengue": lambda: dated("cases", week),
        "mass_shootings": lambda: times(pd.to_datetime(first)),
        "trump": lambda: times(_naive(first)),
        "bei": lambda: InThePlane(table, shapely.box(0, 0, 1000, 500)),
        "bikeshare": lambda: dated("bikers", hour),
        "campylobacter": lambda: dated("case", week),
        "chicago": lambda: dated("death", DAY),
        "valveseat": engines,
        "seatbelts": lambda: months("VanKilled") if "/" in name else bundled_seatbelts(),
        "effect_brazil": lambda: dated("infants_pneumonia", month),
        "effect_puerto_rico": lambda: dated("deaths", DAY, exposure=table["population"]),
        "effect_sicily": lambda: months("aces", exposure=table["stdpop"]),
        "monitor_deaths": lambda: counts(first, table["a85up_1994"], 1),
        "monitor_infections": lambda: counts(first, table["salmonella_hospital"], 1),
        "monitor_newport": lambda: dated("cases", week),
        "panel_carparts": lambda: dated("p21056643", month),
        "panel_flights": lambda: dated("ATL", DAY),
        "panel_flu": lambda: counts(first, table["d9162"], 1),
        "coal": lambda: times(first),
        "cholera": lambda: dated("deaths", DAY),
        "tweets": lambda: times(_naive(first), tuple(pd.to_datetime(["2016-06-16", "2016-11-10"]))),
        "bike_rentals": bundled_bikes,
        "maples": lambda: InThePlane(table, shapely.box(0, 0, 1, 1)),
        "brambles": lambda: InThePlane(table, shapely.box(0, 0, 1, 1)),
    }
    if stem == "gorillas":
        return InThePlane(table, shapely.Polygon(pd.read_csv(BUNDLED / "gorillas_border.csv")))
    if reader := next((own for key, own in readers.items() if stem.startswith(key)), None):
        return reader()
    return times(table["time"]) if "magnitude" in table else InThePlane(table, border())
