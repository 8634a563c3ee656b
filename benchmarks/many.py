"""Series per second of `sample_many`, against loops over nutpie. See docs/evidence/speed.md.

Usage: python benchmarks/many.py [number of series]
"""

import sys
import tempfile
import time
import warnings

import numpy as np
import nutpie
import pymc as pm
from speed import CHAINS, CORES, judged

import pymc_intensity as pmi
from cases import chain_peer
from curves import oscillating

BINS, SAMPLE = 48, 8
OPTIONS = {"bins": BINS, "smoothness": pm.Exponential.dist(0.1), "first_rate": 0.1}


def nutpie_loop(series, reuse):
    """Seconds a series and the median ESS. With `reuse`, one compiled model serves all."""
    seconds, sizes = [], []
    compiled = nutpie.compile_pymc_model(chain_peer(series[0], BINS, False, mutable=True))
    for seed, events in enumerate(series):
        began = time.perf_counter()
        if reuse:
            counts = events.record.count_between(np.linspace(0, 10, BINS + 1)).astype(float)
            own = compiled.with_data(counts=counts)
        else:
            own = nutpie.compile_pymc_model(chain_peer(events, BINS, False))
        trace = nutpie.sample(
            own, draws=600, chains=CHAINS, cores=CORES, seed=seed, progress_bar=False
        )
        seconds.append(time.perf_counter() - began)
        idata = judged(trace, pmi.models.gamma_chain(events, **OPTIONS))
        sizes.append(pmi.diagnostics(idata)["ess_bulk"].min())
    return np.median(seconds), np.median(sizes)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    number, rng = int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(1)
    pool = pmi.simulate(oscillating, (0, 10), replicates=10_000, random_seed=1).times
    series = [pmi.Events(rng.choice(pool, 200, replace=False), (0, 10)) for _ in range(number)]
    pmi.sample(pmi.models.gamma_chain(series[0], **OPTIONS), 10, tune=10, progressbar=False)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        fits = pmi.sample_many(
            dict(enumerate(series)),
            folder=folder,
            model_options=OPTIONS,
            workers=CORES,
            random_seed=1,
            progressbar=False,
        )
        each = (time.perf_counter() - began) / number
    print(
        f"sample_many: {1 / each:.2f} series a second, median ESS {fits.table['ess'].median():.0f}"
    )
    for name, reuse in [("compiling for each series", False), ("compiled once", True)]:
        seconds, size = nutpie_loop(series[:SAMPLE], reuse)
        print(f"nutpie, {name}: {1 / seconds:.2f}/s, ESS {size:.0f}; {seconds / each:.1f}×")
