"""The additive model's gain on held-out halves of real maps. See docs/evidence/accuracy.md.

Usage: python benchmarks/maps.py FOLDER

FOLDER holds `bei_split.csv` and `gorillas_split.csv`, with the columns x, y and train1 to train5,
and `bei_rasters.csv`, with x, y and a column for each covariate. The trees are spatstat.data's.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intensity as pmi


def bei(folder):
    rasters = pd.read_csv(Path(folder, "bei_rasters.csv")).set_index(["x", "y"]).to_xarray()
    return pd.read_csv(Path(folder, "bei_split.csv")), [(0, 1000), (0, 500)], rasters


def gorillas(folder):
    whole = pmi.datasets.gorillas()
    return pd.read_csv(Path(folder, "gorillas_split.csv")), whole.window, whole.covariates


def gain(data, folder, split, with_covariates):
    """The posterior mean's score on the other half, less a constant rate's, per point."""
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore", pmi.ConvergenceWarning)  # one short chain suffices for a mean
    table, window, rasters = data(folder)
    train, test = (table.loc[table[f"train{split}"] == flag, ["x", "y"]] for flag in (1, 0))
    events = pmi.Events(train, window, covariates=rasters if with_covariates else None)
    model = pmi.models.additive(events)
    idata = pmi.sample(model, 400, tune=150, chains=1, sweeps=1, random_seed=1, progressbar=False)
    score = (
        np.log(pmi.intensity(idata, test).mean(("chain", "draw"))).sum()
        - pmi.expected_count(idata).mean()
    )
    return float(score - len(test) * np.log(len(train) / events.area) + len(train)) / len(test)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        runs = {
            (data.__name__, flag): [
                pool.submit(gain, data, sys.argv[1], k, flag) for k in range(1, 6)
            ]
            for data in (bei, gorillas)
            for flag in (False, True)
        }
        for (name, flag), splits in runs.items():
            gains = np.array([split.result() for split in splits])
            print(
                name,
                "with covariates" if flag else "",
                gains.round(3),
                f"mean {gains.mean():.3f}",
                flush=True,
            )
