"""Run `explain` on real files and the bundled sets, and keep each answer and its figure.

Usage: python benchmarks/real_files.py FOLDER OUT [--cores N] [part of a name ...]
See docs/evidence/answers.md.
"""

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import xarray as xr

import pymc_intensity as pmi
from explanations import quiet
from pymc_intensity.workflow.explaining.claims import as_json
from pymc_intensity.workflow.files import reporting
from pymc_intensity.workflow.files.pages import png

QUAKES = {"time": "time", "mark": "magnitude", "unit": "day"}
XY = {"x": "x", "y": "y"}
FLU = {"Region": "Deutschland", "Altersgruppe": "00+"}
# By path within the folder, the options that a user would pass.
FILES = {
    "field/aircrashes.csv": {},
    "field/animal_complaints.csv": {},
    "field/bakery.csv": {},
    "field/cdnow.csv": {},
    "field/goal_minutes.csv": {},
    "field/i94.csv": {"repeated": "once", "missing": "gap", "unit": "hour"},
    "field/nstorms.csv": {},
    "field/nyc_taxi.csv": {},
    "field/pedestrians.csv": {},
    "field/prophet_commits.txt": {},
    "field/salesmonthly.csv": {"count": "N05C"},
    "files/brazil_road_accidents_latin1.csv": {"time": ["data_inversa", "horario"]},
    "files/finpines_xy.txt": XY | {"window": [(-5, 5), (-8, 2)]},
    "files/rki_influenza_weekly.tsv": {"time": "Meldewoche", "count": "Fallzahl", "where": FLU},
    "files/software_failures_sys1.csv": {"time": "FT"},
    "files/spikes_ten_intensities.csv": {"time": "SpikeTime", "replicates": 100},
    "files/us_power_outages.xlsx": {"time": ["OUTAGE.START.DATE", "OUTAGE.START.TIME"]},
    "files/usgs_all_month.csv": {"time": "time"},
    "papers/brl_usd_moves_2000_2017.csv": {},
    "papers/brl_usd_moves_2018_2020.csv": {},
    "papers/covid_romania.csv": {},
    "papers/covid_romania_after.csv": {},
    "papers/covid_switzerland.csv": {},
    "papers/covid_switzerland_after.csv": {},
    "papers/dengue_ceara.csv": {},
    "papers/dengue_parana.csv": {},
    "papers/mass_shootings.csv": {},
    "papers/trump_tweets.csv": {},
    "peers/bei_points.csv": XY | {"window": [(0, 1000), (0, 500)], "covariates": "bei_rasters.csv"},
    "peers/bikeshare_hourly.csv": {"count": "bikers", "missing": "gap"},
    "peers/campylobacter.csv": {"covariates": ["l1.hum", "newyears", "christmas"]},
    "peers/chicago.csv": {"covariates": ["tmpd", "o3median"]},
    "peers/gorillas_points.csv": XY | {"window": "gorillas_window.geojson"},
    "peers/japan_hawkesbook.csv": QUAKES,
    "peers/laquila2009.csv": QUAKES,
    "peers/miyagi2003.csv": QUAKES,
    "peers/nbfires2000_points.csv": XY | {"window": "nbfires2000_window.geojson"},
    "peers/phuket.csv": QUAKES,
    "peers/seatbelts.csv": {"count": "VanKilled", "covariates": ["law"]},
    "peers/tangshan.csv": QUAKES,
    "peers/valveseat_events.csv": {
        "time": "time",
        "replicate": "id",
        "windows": "valveseat_series.csv",
    },
    "peers/vesicles_points.csv": XY | {"window": "vesicles_window.geojson"},
    "unusual/effect_brazil.csv": {"count": "infants_pneumonia"},
    "unusual/effect_puerto_rico.csv": {"exposure": "population"},
    "unusual/effect_sicily.csv": {"count": "aces", "exposure": "stdpop", "covariates": ["smokban"]},
    "unusual/monitor_deaths.csv": {"time": "week", "count": "a85up_1994"},
    "unusual/monitor_infections.csv": {"time": "week", "count": "salmonella_hospital"},
    "unusual/monitor_newport.csv": {},
    "panels/panel_carparts.csv": {"count": "p21056643"},
    "panels/panel_flights.csv": {"count": "ATL"},
    "panels/panel_flu.csv": {"time": "week", "count": "d9162"},
}
BUNDLED = [  # those that are one series or one map
    *("bike_rentals", "brambles", "cholera_1849", "coal"),
    *("gorillas", "maples", "seatbelts", "tweets"),
]


def read(folder, name):
    if name in BUNDLED:
        return getattr(pmi.datasets, name)()
    path, options = folder / name, dict(FILES[name])
    for key in ("window", "windows"):
        if isinstance(options.get(key), str):
            options[key] = path.parent / options[key]
    if isinstance(options.get("covariates"), str):
        pixels = pd.read_csv(path.parent / options["covariates"], index_col=["x", "y"])
        options["covariates"] = xr.Dataset.from_dataframe(pixels)
    return pmi.read_events(path, **options, quiet=True)


def answered(folder, out, name):
    events, stem, began = read(folder, name), name.replace("/", "-"), time.perf_counter()
    answer = pmi.explain(events, random_seed=1, progressbar=False, cores=1)
    seconds = time.perf_counter() - began
    kept = {"name": name, "claims": json.loads(as_json(answer.claims)), "text": answer.sentences}
    (out / f"{stem}.json").write_text(json.dumps(kept, indent=1), "utf-8")
    (out / f"{stem}.png").write_bytes(png(reporting.main_figure(answer)))
    return f"{name}, {events.n_events:,} events, {seconds:.0f} s\n{answer}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--cores", type=int, default=2)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    names = [n for n in (*FILES, *BUNDLED) if any(part in n for part in given.parts)]
    with ProcessPoolExecutor(given.cores, initializer=quiet) as pool:
        for run in [pool.submit(answered, given.folder, given.out, name) for name in names]:
            print(run.result(), flush=True)


if __name__ == "__main__":
    main()
