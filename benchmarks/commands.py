"""The whole `compare` and `explain` commands on real files, from their start to the report.

Usage: REAL_FILES=FOLDER python benchmarks/commands.py [part of a name ...]

docs/evidence/speed.md names the files. Those that the folder lacks are left out, with a message.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FILES = {
    "cholera": "cholera_1849",
    "outages": "us_power_outages.xlsx --time OUTAGE.START.DATE OUTAGE.START.TIME --skip-bad",
    "quakes": "usgs_all_month.csv --time time",
    "road accidents": "brazil_road_accidents_latin1.csv --time data_inversa horario",
    "pines": "finpines_xy.txt --x x --y y",
}
MAPS = ["sparse_gp", "erlang_mixture", "binned_gp"]
SEVEN = [*MAPS, "independent_gamma", "gamma_chain", "markov_modulated", "epidemic"]


def seconds(arguments, out):
    command = [sys.executable, "-m", "pymc_intensity_cli", *arguments, "--out", out, "--force"]
    began = time.perf_counter()
    subprocess.run([*command, "--quiet"], check=True, capture_output=True)
    return time.perf_counter() - began


def chosen_files(parts):
    for name, line in FILES.items():
        data, *flags = line.split()
        path = Path(os.environ.get("REAL_FILES", ".")).resolve() / data
        if not any(part in name for part in parts):
            continue
        if flags and not path.exists():
            print(f"Left out {name}: REAL_FILES names no folder with {data}.")
        else:
            yield name, [str(path) if flags else data, *flags]


if __name__ == "__main__":
    print("| data | `explain` | `compare` | largest slim fit |", "| --- " * 4 + "|", sep="\n")
    for case, data in chosen_files(sys.argv[1:] or [""]):
        with tempfile.TemporaryDirectory() as out:
            compare = ["compare", *data, "--slim", "--models", *(MAPS if "--x" in data else SEVEN)]
            seconds([*compare, "--ess", "10", "--tune", "20", "--refits", "0"], out)  # to compile
            comparing = seconds(compare, out)
            size = max(path.stat().st_size for path in Path(out).glob("*.nc")) / 1e6
            explaining = min(seconds(["explain", *data], out) for _ in range(2))
        print(f"| {case} | {explaining:.0f} s | {comparing:.0f} s | {size:.1f} MB |", flush=True)
