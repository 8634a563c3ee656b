"""How the additive model's cost grows with the intervals and with the points.

See docs/evidence/speed.md.
"""

import logging
import time
import warnings

import numpy as np
import pandas as pd

import pymc_intensity as pmi


def years_of_rentals(years):
    """The bundled year, drawn anew for each further one."""
    year, rng = pmi.datasets.bike_rentals(), np.random.default_rng(1)
    size = 8736 * years  # whole weeks
    counts = rng.poisson(np.resize(year.counts[:8736], size) * rng.lognormal(0, 0.1, size))
    frame = pd.concat([year.covariates.ffill()[:8736]] * years)
    edges = pd.date_range("2011", periods=size + 1, freq="h")
    events = pmi.Events.from_counts(
        counts, edges, unit="hour", covariates=frame.reset_index(drop=True)
    )
    return pmi.models.additive(events, cycles=["day", "day:workingday", "week"])


def points(number):
    def rate(x, y):
        return number / 1.27 * np.exp(np.sin(9 * x) * np.cos(14 * y) + np.sin(3 * x + 20 * y) / 1.5)

    return pmi.models.additive(
        pmi.simulate(rate, [(0, 1), (0, 1)], random_seed=1), trend_options={"bins": 128}
    )


def seconds(model):
    """For two short chains of one sweep a draw; and the smallest ESS."""
    began = time.perf_counter()
    idata = pmi.sample(model, 150, tune=150, chains=2, sweeps=1, random_seed=1, progressbar=False)
    return time.perf_counter() - began, pmi.diagnostics(idata)["ess_bulk"].min()


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    for build, sizes in ((years_of_rentals, (1, 10)), (points, (10_000, 100_000))):
        pmi.sample(build(sizes[0]), 2, tune=3, chains=1, progressbar=False)  # to compile
        for size in sizes:
            print(
                "{}({}): {:.1f} s, ESS {:.0f}".format(build.__name__, size, *seconds(build(size))),
                flush=True,
            )
