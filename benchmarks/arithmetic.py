"""What the kernels gain from the exp and log of `vector.py`, against the C library's.

Usage: python benchmarks/arithmetic.py
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import pymc_intensity as pmi
from pymc_intensity.custom_steps.numerics import vector
from pymc_intensity.custom_steps.step import plan_of

CASES = {
    "gamma chain, coal, 48 bins": lambda: pmi.models.gamma_chain(pmi.datasets.coal()),
    "Erlang mixture, coal": lambda: pmi.models.erlang_mixture(pmi.datasets.coal()),
    "sparse GP, coal": lambda: pmi.models.sparse_gp(pmi.datasets.coal()),
    "sparse GP, brambles, 28 points": lambda: pmi.models.sparse_gp(
        pmi.datasets.brambles(), inducing=28
    ),
}


def seconds_a_sweep(model):
    """The median over 200 tuned draws of 32 sweeps."""
    step, point, times = (
        plan_of(model).step(model=model, rng=1, sweeps=32),
        model.initial_point(),
        [],
    )
    for draw in range(300):
        if draw == 100:
            step.stop_tuning()
        began = time.perf_counter()
        point, _ = step.step(point)
        times.append(time.perf_counter() - began)
    return float(np.median(times[100:])) / 32


def measured(functions):
    """In a process of its own, with an empty cache, since the functions are compiled in."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache}
        return json.loads(
            subprocess.check_output([sys.executable, __file__, functions], env=settings)
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        if sys.argv[1] == "library":
            vector.exp, vector.log = math.exp, math.log
        print(json.dumps({name: seconds_a_sweep(make()) for name, make in CASES.items()}))
    else:
        ours, library = measured("ours"), measured("library")
        print("| case | a sweep is faster by |\n| --- | --- |")
        for name in CASES:
            print(f"| {name} | {library[name] / ours[name]:.2f}× |")
