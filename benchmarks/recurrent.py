"""Recurrent events: speed against nutpie, the coverage of intervals, and large cohorts.

Usage: python benchmarks/recurrent.py speed [a CSV file of spells]
       python benchmarks/recurrent.py coverage [trials of each size]
       python benchmarks/recurrent.py scale [numbers of subjects ...]

The file has the columns id, start, stop and event, and all its other columns are covariates.
See docs/evidence/subjects.md.
"""

import logging
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_intensity as pmi
from pymc_intensity import _compat
from pymc_intensity.events.storage.exposure import locate
from pymc_intensity.models.binned.chain_prior import OpenChain
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.distributions import VectorLog
from pymc_intensity.workflow.checks.convergence import rhat_and_ess

EFFECTS = {"treated": -0.4, "age": 0.02}
JUDGED = ("heights", "smoothness", "effects", "frailty_variance")


def simulated_trial(subjects, seed, variance=0.8):
    """A falling Weibull baseline, about 1.5 events each, and a follow-up that varies."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"treated": np.arange(subjects) % 2, "age": rng.normal(60, 10, subjects)})
    ends, frailties = rng.uniform(0.5, 1, subjects), rng.gamma(1 / variance, variance, subjects)
    logs = EFFECTS["treated"] * people["treated"] + EFFECTS["age"] * (people["age"] - 60)
    owners = np.repeat(np.arange(subjects), rng.poisson(2.2 * frailties * np.exp(logs) * ends**0.8))
    times = ends[owners] * rng.random(len(owners)) ** (1 / 0.8)
    rows = pd.DataFrame({"id": np.append(owners, people.index), "stop": np.append(times, ends)})
    rows = rows.assign(event=rows.index < len(owners)).join(people, on="id")
    return pmi.Panel.from_spells(rows, start=None, covariates=list(EFFECTS))


def for_nuts(model):
    """The same posterior in its best form for NUTS: without frailties, and with totals by bin."""
    described = description_of(model)
    chain, risk = described.curve.members
    spells, edges = risk.spells, chain.edges
    overlap = np.minimum(spells.stops[:, None], edges[1:]) - np.maximum(
        spells.starts[:, None], edges[:-1]
    )
    in_bins = np.bincount(locate(edges, spells.event_positions[:, 0]), minlength=len(edges) - 1)
    design, counts = risk.log_risk.design(np.arange(len(spells))), spells.counts
    exceeding = len(counts) - np.bincount(counts).cumsum()
    with pm.Model() as peer:
        smoothness = pm.LogNormal("smoothness", np.log(len(in_bins) / 2), 2.0)
        typical = np.full(len(in_bins), spells.record.mean_rate)
        law = OpenChain.dist(smoothness, smoothness, *chain.first, typical)
        heights = peer.register_rv(law, "heights", default_transform=VectorLog())
        effects = pm.Normal("effects", shape=len(design))
        variance = pm.Gamma("frailty_variance", 0.5, 0.5)
        hazards = pt.exp(effects @ design) * (overlap.clip(0) @ heights)
        if len(spells) > len(counts):
            hazards = pt.inc_subtensor(pt.zeros(len(counts))[spells.subjects], hazards)
        at_events = in_bins @ pt.log(heights) + effects @ design[:, spells.event_spells].sum(axis=1)
        rising = exceeding @ pt.log1p(np.arange(len(exceeding)) * variance)
        falling = pt.sum((counts + 1 / variance) * pt.log1p(variance * hazards))
        pm.Potential("events", at_events + rising - falling)
    return peer


def least_ess(result):
    posterior = _compat.get_group(result, "posterior")
    values = [posterior[name].values.reshape(*posterior[name].shape[:2], -1) for name in JUDGED]
    return rhat_and_ess(np.moveaxis(np.concatenate(values, axis=2), 2, 0))[1].min()


def speed(path=None):
    import nutpie

    patients = pmi.datasets.bladder()
    if path:
        rows = pd.read_csv(path)
        patients = pmi.Panel.from_spells(
            rows, covariates=rows.columns.drop(["id", "start", "stop", "event"])
        )
    model = pmi.models.recurrent(patients)

    def ours(seed):
        idata = pmi.sample(model, cores=2, random_seed=seed, progressbar=False)
        return idata, idata["posterior"].attrs["sampling_time"]

    def theirs(seed, low_rank=False):
        compiled, began = nutpie.compile_pymc_model(for_nuts(model)), time.perf_counter()
        options = {"cores": 2, "progress_bar": False, "low_rank_modified_mass_matrix": low_rank}
        return nutpie.sample(compiled, chains=4, seed=seed, **options), time.perf_counter() - began

    runs = {"ours": ours, "nutpie": theirs, "nutpie, low-rank": lambda seed: theirs(seed, True)}
    for name, run in runs.items():
        rows = []
        for seed in range(4):  # of which the first warms the caches
            began = time.perf_counter()
            result, sampling = run(seed)
            whole, ess = time.perf_counter() - began, least_ess(result)
            rows.append([ess, whole, ess / whole, ess / sampling])
        ess, whole, overall, alone = np.median(rows[1:], axis=0)
        variance = float(_compat.get_group(result, "posterior")["frailty_variance"].mean())
        print(
            f"{name}: ESS {ess:.0f} in {whole:.1f} s, {overall:.0f}/s whole, "
            f"{alone:.0f}/s sampling; θ {variance:.2f}",
            flush=True,
        )


def coverage(trials=400):
    truth = pd.Series(EFFECTS)
    for subjects in (50, 500):
        covered = []
        for seed in range(int(trials)):
            model = pmi.models.recurrent(simulated_trial(subjects, seed))
            options = {"chains": 2, "tune": 100, "cores": 1, "compute_convergence_checks": False}
            idata = pmi.sample(model, 400, ess=400, random_seed=seed, progressbar=False, **options)
            table = pmi.coefficient_table(idata)
            covered.append(np.exp(truth).between(table["lower"], table["upper"]))
        print(subjects, "subjects:", pd.DataFrame(covered).mean().round(3).to_dict(), flush=True)


def scale(*sizes):
    pmi.sample(pmi.models.recurrent(simulated_trial(100, 0)), progressbar=False)
    for subjects in map(int, sizes or (1000, 10_000, 100_000)):
        began = time.perf_counter()
        patients = simulated_trial(subjects, 0)
        idata = pmi.sample(pmi.models.recurrent(patients), random_seed=1, progressbar=False)
        seconds, table = time.perf_counter() - began, pmi.diagnostics(idata)
        size = sum(_compat.get_group(idata, name).nbytes for name in _compat.group_names(idata))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"| {subjects:,} | {patients.n_events:,} | {seconds:.0f} | "
            f"{idata['posterior'].sizes['draw']:,} | {table['ess_bulk'].min():.0f} | "
            f"{table['r_hat'].max():.3f} | {size / 1e9:.2f} | {peak:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FutureWarning)
    {"speed": speed, "coverage": coverage, "scale": scale}[sys.argv[1]](*sys.argv[2:])
