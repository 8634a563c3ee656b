"""Effective draws per second, against a peer on the same posterior. See docs/evidence/speed.md.

Usage: python benchmarks/speed.py [--seeds N] [--draws N] [part of a case's name ...]
"""

import argparse
import logging
import platform
import time
import warnings

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

import pymc_intensity as pmi
from cases import CASES
from pymc_intensity import _compat
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread

CHAINS, CORES = 4, 2


def ours(model, seed, **options):
    began = time.perf_counter()
    cores = None if available_cores() == CORES else CORES  # by default, a cheap model takes one
    idata = pmi.sample(
        model, chains=CHAINS, cores=cores, random_seed=seed, progressbar=False, **options
    )
    return idata, time.perf_counter() - began, idata.posterior.attrs["sampling_time"]


def nuts(peer, model, seed, **options):
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(peer)
    ready = time.perf_counter()
    with one_blas_thread():  # as for our chains, which would else fight over the cores
        trace = nutpie.sample(
            compiled, chains=CHAINS, cores=CORES, seed=seed, progress_bar=False, **options
        )
    ended = time.perf_counter()
    return judged(trace, model), ended - began, ended - ready


def judged(trace, model):
    """The peer is not charged for its curve, which is computed here to judge it like ours."""
    posterior = _compat.get_group(trace, "posterior")
    names = [v.name for v in model.free_RVs + model.deterministics if v.name in posterior]
    groups = {
        "posterior": xr.Dataset(posterior[names].data_vars),
        "sample_stats": _compat.get_group(trace, "sample_stats"),
    }
    return pmi.extend(_compat.make_result(groups), model, progressbar=False)


def measure(run, seeds, draws):
    """Medians over seeds, after one short run that warms the caches."""
    run(0, draws=10, tune=10)
    rows = []
    for seed in range(1, seeds + 1):
        idata, whole, sampling = run(seed, draws=draws)
        table = pmi.diagnostics(idata)
        ess = table["ess_bulk"].min()
        divergences = (
            int(idata.sample_stats["diverging"].sum()) if "diverging" in idata.sample_stats else 0
        )
        rows.append([ess / whole, ess / sampling, ess, whole, table["r_hat"].max(), divergences])
    return np.median(rows, axis=0), idata.posterior["intensity"]


def report(name, row, curve, reference):
    """`apart` is how far the mean curve is from ours, in posterior standard deviations."""
    draws = ("chain", "draw")
    apart = float((abs(curve.mean(draws) - reference.mean(draws)) / reference.std(draws)).max())
    print(
        f"  {name:<28} {row[0]:7.1f}/s whole {row[1]:7.1f}/s sampling  ESS {row[2]:4.0f} in "
        f"{row[3]:5.1f} s  R-hat {row[4]:.3f}  {row[5]:.0f} divergences  {apart:.2f} apart",
        flush=True,
    )
    return row


def run_case(name, seeds, draws):
    print(name, flush=True)
    model, peers = CASES[name]()
    mine, curve = measure(lambda seed, **options: ours(model, seed, **options), seeds, draws)
    report("pymc-intensity", mine, curve, curve)
    theirs = {}
    for form, make in peers.items():
        peer = make()

        def run(seed, peer=peer, low_rank="low-rank" in form, **options):
            if peer is None:
                return ours(model, seed, moves="paper", **options)
            return nuts(peer, model, seed, low_rank_modified_mass_matrix=low_rank, **options)

        theirs[form] = report(form, *measure(run, seeds, draws), curve)
    whole, sampling = (max(theirs, key=lambda form: theirs[form][k]) for k in (0, 1))
    ratios = f"{mine[0] / theirs[whole][0]:.1f}× | {mine[1] / theirs[sampling][1]:.1f}×"
    sizes = (f"{row[2]:.0f} in {row[3]:.1f} s" for row in (mine, theirs[whole]))
    return f"| {name} | {ratios} | {whole} | {' | '.join(sizes)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in arguments.parts or [""])]
    if not names:
        parser.error(f"no such case; there are: {'; '.join(CASES)}")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(f"PyMC {pm.__version__}, nutpie {nutpie.__version__}, {platform.machine()}")
    rows = [run_case(name, arguments.seeds, arguments.draws) for name in names]
    print(
        "\n| case | whole call | sampling | best peer | our ESS | its ESS |",
        "| --- " * 6 + "|",
        *rows,
        sep="\n",
    )


if __name__ == "__main__":
    main()
