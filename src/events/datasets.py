"""This module loads the bundled data sets.

Their sources and licences are in `data/README.md` beside this module.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.panel import Panel

__all__ = [
    "bike_rentals",
    "bladder",
    "brambles",
    "cholera_1849",
    "chorley",
    "coal",
    "fires",
    "gorillas",
    "late_flights",
    "maples",
    "neuron",
    "seatbelts",
    "sids",
    "sids_borders",
    "tweets",
]

UNIT_SQUARE = ((0, 1), (0, 1))


def _table(name: str) -> pd.DataFrame:
    with (files("pymc_intensity.events.data") / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def coal() -> Events:
    """191 British coal-mine explosions that killed ten or more, 1851 to 1962, in decimal years.

    The window runs from the first to the last. From Jarrett (1979), through R's boot package.
    """
    years = _table("coal")["year"]
    return Events(years, (years.min(), years.max()), unit="year")


def neuron() -> Events:
    """Firing times of a human motor neuron in 469 trials, in ms from a stimulus to the brain.

    Each trial is a replicate, watched from 250 ms before the stimulus to 250 ms after it. Recorded
    by S. J. Boniface at the Radcliffe Infirmary, Oxford. From Davison and Hinkley (1997), through
    `neuro` in R's boot package.
    """
    trials = [rows["time"] for _, rows in _table("neuron").groupby("trial")]
    return Events.from_replicates(trials, (-250, 250), unit="ms")


def bladder() -> Panel:
    """189 recurrences of bladder tumours in 116 patients, in months from the start of a trial.

    The `treatment` was placebo, pyridoxine or thiotepa. `tumours` is their number at entry, up to
    8, and `size` that of the largest in cm. From Byar (1980), through `bladder1` in R's survival
    package.
    """
    covariates = ["treatment", "tumours", "size"]
    return Panel.from_spells(
        _table("bladder"), event="recurrence", covariates=covariates, unit="month"
    )


def brambles() -> Events:
    """823 bramble canes in a 9 m square, scaled to the unit square, marked by age (0, 1 or 2).

    From Diggle (1983), through R's boot package.
    """
    table = _table("brambles")
    return Events(table[["x", "y"]], UNIT_SQUARE, marks=table["age"].astype(str))


def maples() -> Events:
    """514 maples in a 924 ft square of Lansing Woods, Michigan, scaled to the unit square.

    From Gerrard (1969), through `lansing` in R's spatstat.data package (GPL 2 or later).
    """
    return Events(_table("maples"), UNIT_SQUARE)


def cholera_1849() -> Events:
    """Deaths from cholera in England on each day of 1849, as counts.

    From Farr (1852), through `CholeraDeaths1849` in R's HistData package (GPL).
    """
    deaths = _table("cholera_1849")["deaths"]
    return Events.from_counts(deaths, pd.date_range("1849-01-01", "1850-01-01"))


def tweets(device: str | None = None) -> Events:
    """Times of Donald Trump's tweets from 2016-06-16 to 2016-11-09, UTC, marked by device.

    `device` keeps those of "Android", "iPhone" or "other". From the Trump Twitter Archive,
    through `trump_tweets` in R's dslabs package (Artistic 2.0).
    """
    table = _table("tweets")
    if device is not None:
        chosen = table["device"].str.lower() == str(device).lower()
        if not chosen.any():
            raise ValueError(f"device must be 'Android', 'iPhone' or 'other', not {device!r}.")
        table = table[chosen]
    times = pd.to_datetime(table["time"])
    return Events(times, ("2016-06-16", "2016-11-10"), unit="hour", marks=table["device"])


def seatbelts() -> Events:
    """Car drivers killed in Great Britain in each month from 1969 to 1984.

    The exposure is an index of the distance driven. The covariates are `law`, which is 1 once seat
    belts were compulsory, and the real `price` of petrol. From Harvey and Durbin (1986), through
    `Seatbelts` in R's datasets package (GPL 2 or 3).
    """
    table, edges = _table("seatbelts"), pd.date_range("1969-01-01", "1985-01-01", freq="MS")
    covariates = table[["law", "price"]]
    return Events.from_counts(
        table["killed"], edges, unit="month", exposure=table["kms"], covariates=covariates
    )


def bike_rentals() -> Events:
    """Rentals of Washington's Capital Bikeshare in each hour of 2011; 115 hours are gaps.

    The covariates are `workingday`, `rain` (or snow), and `temp`, `hum` (humidity) and `windspeed`,
    each scaled to lie between 0 and 1. From Fanaee-T and Gama (2013), through `Bikeshare`
    in the ISLP package (BSD).
    """
    edges = pd.date_range("2011-01-01", "2012-01-01", freq="h")
    table = _table("bike_rentals").set_index("hour").reindex(range(len(edges) - 1))
    counts = table.pop("rentals")
    is_observed = counts.notna().astype(int)
    return Events.from_counts(
        counts.fillna(0), edges, replicates=is_observed, unit="hour", covariates=table
    )


def gorillas() -> Events:
    """647 nests of gorillas in the Kagwene Sanctuary, Cameroon, in metres, marked by their group.

    The window is the sanctuary's border. The covariates are rasters of `elevation`, the distance
    to water `waterdist`, and `vegetation`. Please acknowledge their collector, the Wildlife
    Conservation Society's Takamanda-Mone Landscape Project (WCS-TMLP). From Funwi-Gabga and Mateu
    (2012), through R's spatstat.data package (GPL 2 or later).
    """
    nests, pixels = _table("gorillas"), _table("gorillas_rasters")
    kinds = ["Disturbed", "Colonising", "Grassland", "Primary", "Secondary", "Transition"]
    pixels["vegetation"] = pixels["vegetation"].map(dict(enumerate(kinds, 1)))
    centres = {
        "x": 580455.7397 + 30.7093205 * np.arange(181),
        "y": 674171.8661 + 30.7093205 * np.arange(149),
    }
    layers = {name: (("x", "y"), pixels[name].to_numpy().reshape(181, 149)) for name in pixels}
    border, rasters = (
        shapely.Polygon(_table("gorillas_border").to_numpy()),
        xr.Dataset(layers, centres),
    )
    return Events(nests[["x", "y"]], border, unit="m", marks=nests["group"], covariates=rasters)


def fires() -> Events:
    """3,836 forest fires in Castilla-La Mancha, Spain, from 2004 to 2007, marked by their cause.

    Each has a date, and a place in km within the region's border. Most fires of 2004, and fewer of
    each later year, were recorded at the centre of a square of 10 km. From Jorge Mateu, through
    `clmfires` in R's spatstat.data package (GPL 2 or later).
    """
    table, border = _table("fires"), shapely.Polygon(_table("fires_border").to_numpy())
    dates, window = pd.to_datetime(table["date"]), ("2004-01-01", "2008-01-01")
    return Events(dates, window, places=table[["x", "y"]], region=border, marks=table["cause"])


def chorley() -> Panel:
    """The homes of 58 patients with cancer of the larynx, and 978 with that of the lung, in km.

    They lived in Chorley and South Ribble, Lancashire, from 1974 to 1983. The lung cancers serve as
    controls. From Diggle (1990), through R's spatstat.data package (GPL 2 or later).
    """
    table, border = _table("chorley"), shapely.Polygon(_table("chorley_border").to_numpy())
    by_cancer = table.groupby("cancer")
    return Panel({name: Events(rows[["x", "y"]], border, unit="km") for name, rows in by_cancer})


def late_flights() -> Panel:
    """Departures from New York that were over 15 minutes late, by airline and day of 2013.

    From the US Bureau of Transportation Statistics, through R's nycflights13 package (CC0).
    """
    counts = _table("late_flights").drop(columns="date")
    return Panel.from_counts(counts, pd.date_range("2013-01-01", "2014-01-01"))


def sids() -> Panel:
    """Sudden infant deaths in the 100 counties of North Carolina from 1974 to 1978.

    Each county has one count, and rates are per 1,000 births. The covariate `nonwhite` is the share
    of its births that were recorded as not white. `sids_borders` has the map. From Cressie (1991),
    through R's spData package (CC0).
    """
    table = _table("sids").set_index("county")
    shares = (table["nonwhite_births"] / table["births"]).to_frame("nonwhite")
    exposure = table["births"] / 1000
    return Panel.from_counts(table[["deaths"]].T, [0, 1], exposure=exposure, covariates=shares)


def sids_borders() -> dict[str, shapely.Geometry]:
    """Return the counties of `sids` as polygons in degrees, by name."""
    table = _table("sids")
    return dict(zip(table["county"], shapely.from_wkt(table["border"]), strict=True))
