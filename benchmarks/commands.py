"""The whole `compare` and `explain` commands on real files, against `compare` of a past commit.

Usage: REAL_FILES=FOLDER python benchmarks/commands.py [--against COMMIT] [part of a name ...]

docs/speed.md names the files. Those that the folder lacks are left out, with a message.
"""

import argparse
import io
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FILES = {
    "cholera": "cholera_1849",
    "outages": "us_power_outages.xlsx --time OUTAGE.START.DATE OUTAGE.START.TIME --skip-bad",
    "quakes": "usgs_all_month.csv --time time",
    "road accidents": "brazil_road_accidents_latin1.csv --time data_inversa horario",
    "pines": "finpines_xy.txt --x x --y y",
}
MAPS = ["sparse_gp", "erlang_mixture", "binned_gp"]
SEVEN = [*MAPS, "independent_gamma", "gamma_chain", "markov_modulated", "epidemic"]
ONLY_EXPLAINED = {
    "influenza": "rki_influenza_weekly.tsv --time Meldewoche --count Fallzahl "
    "--where Region=Deutschland --where Altersgruppe=00+",
    "software failures": "software_failures_sys1.csv --time FT",
    "spikes": "spikes_ten_intensities.csv --time SpikeTime --replicates 100",
}
SHORT = ["--draws", "20", "--tune", "20", "--refits", "0", "--chains", "2"]


def laid_out(source, folder):
    """The packages of a source tree, as an installation would arrange them."""
    package = folder / "pymc_intensity"
    shutil.copytree(source / "src", package, ignore=shutil.ignore_patterns("cli", "__pycache__"))
    for name in ("models", "custom_steps"):
        shutil.copytree(source / name, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(source / "src" / "cli", folder / "pymc_intensity_cli")
    return folder


def past(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "checked-out", filter="data")
    return laid_out(folder / "checked-out", folder)


def timed(packages, arguments, out, limit=None):
    """Seconds, and what the command printed; None for that if it had to be stopped."""
    command = [sys.executable, "-m", "pymc_intensity_cli", *arguments, "--out", out, "--force"]
    caches = f"base_compiledir={packages / 'pytensor'}"
    environment = os.environ | {"PYTHONPATH": str(packages), "PYTENSOR_FLAGS": caches}
    began = time.perf_counter()
    with subprocess.Popen(
        [*command, "--seed", "1", "--quiet"],
        cwd=packages,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            said = process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return time.perf_counter() - began, None
    if process.returncode:
        raise RuntimeError(said)
    return time.perf_counter() - began, said


def chosen_files(parts):
    for name, line in (FILES | ONLY_EXPLAINED).items():
        data, *flags = line.split()
        path = Path(os.environ.get("REAL_FILES", ".")).resolve() / data
        if not any(part in name for part in parts):
            continue
        if flags and not path.exists():
            print(f"Left out {name}: REAL_FILES names no folder with {data}.")
        else:
            yield name, [str(path) if flags else data, *flags]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--against", default="bb88589")
    parser.add_argument(
        "--patience", type=float, help="stop the past command at this multiple of our time"
    )
    parser.add_argument("--keep", type=Path, help="a folder for our reports")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours, theirs = laid_out(ROOT, folder / "ours"), past(given.against, folder / "theirs")
        # As by default, our models run side by side if they have a target.
        for side, packages, more in (("now", ours, ["--ess", "400"]), (given.against, theirs, [])):
            asked = ["compare", "coal", *SHORT, *more, "--models", *SEVEN]
            cold, warm = (timed(packages, asked, folder / "out")[0] for _ in range(2))
            print(
                f"{side}: a short compare takes {cold:.0f} s with empty caches, then {warm:.0f} s",
                flush=True,
            )
        for case, data in chosen_files(given.parts):
            if "--x" in data:  # the kernels for maps are not yet compiled
                for packages in (ours, theirs):
                    timed(packages, ["compare", *data, *SHORT, "--models", *MAPS], folder / "out")
            out = (given.keep or folder).resolve() / case
            first, answer = timed(ours, ["explain", *data], out / "explain")  # it may compile
            print(
                f"## {case}: explained for the first time in {first:.0f} s",
                answer,
                sep="\n",
                flush=True,
            )
            if case in ONLY_EXPLAINED:
                continue
            explaining, _ = timed(ours, ["explain", *data], out / "explain")
            asked = ["compare", *data, "--slim", "--models", *(MAPS if "--x" in data else SEVEN)]
            comparing, table = timed(ours, asked, out / "compare")
            print(table, f"{comparing:.0f} s", flush=True)
            limit = given.patience and given.patience * max(comparing, 2 * explaining)
            before, old = timed(theirs, ["compare", *data], folder / "out", limit)
            print(old or "The past command was stopped.", flush=True)
            sign = "" if old else "over "
            sizes = max(path.stat().st_size for path in (out / "compare").glob("*.nc")) / 1e6
            cells = [f"{s:.0f} s, {sign}{before / s:.1f}×" for s in (comparing, explaining)]
            rows.append(f"| {case} | {sign}{before:.0f} s | {' | '.join(cells)} | {sizes:.1f} MB |")
            print(rows[-1], flush=True)
    print(
        f"| file | {given.against} | compare | explain | largest slim fit |",
        "| --- " * 5 + "|",
        *rows,
        sep="\n",
    )


if __name__ == "__main__":
    main()
