"""How time grows with the events, shrinks with the cores, and starts from cold.

See docs/evidence/speed.md.

Usage: python benchmarks/scale.py [a model's name ...] [millions] [cores] [first]

Each measurement runs in a process of its own.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

FIXED = {
    "independent_gamma": {"bins": 100},
    "gamma_chain": {"bins": 200},
    "erlang_mixture": {"components": 50},
    "sparse_gp": {"inducing": 30},
    "markov_modulated": {"leave_rate": 0.2},
    "epidemic": {},
    "binned_gp": {"bins": 20},
}
PARALLEL = [  # the model, its data and options, and the sweeps a draw
    ("erlang_mixture", "coal", {}, None),
    ("sparse_gp", "brambles", {"inducing": 28}, None),
    ("sparse_gp", "brambles", {"inducing": 28}, 4),
]
FIRST = ["gamma chain, coal, 48 bins", "Erlang mixture, coal, J = 50", "sparse GP, coal"]


def from_events_to_table(name, size):
    """Seconds for `Events` and for all, the smallest ESS, and the peak memory in GB."""
    import numpy as np

    import pymc_intensity as pmi

    def times(size):
        """One wave; for the model of jumps, three steps."""
        t = np.linspace(0, 24, 100_001)
        wave = 0.2 + np.exp(-((t - 10) ** 2) / 20)
        running = np.cumsum(1 + 2 * (t > 7) - (t > 15.5) if name == "markov_modulated" else wave)
        return np.interp(
            np.random.default_rng(1).uniform(running[0], running[-1], size), running, t
        )

    def fit(events, **options):
        model = pmi.models.ZOO[name](events, **FIXED[name])
        idata = pmi.sample(model, random_seed=1, progressbar=False, cores=2, **options)
        pmi.compare({name: idata}, refits=0)
        return idata

    fit(pmi.Events(times(3000), (0, 24)), draws=10, tune=10)
    drawn, began = times(size), time.perf_counter()
    events = pmi.Events(drawn, (0, 24))
    read, idata = time.perf_counter() - began, fit(events)
    whole, users = time.perf_counter() - began, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    memory = max(resource.getrusage(who).ru_maxrss for who in users) / 1e6
    return read, whole, pmi.diagnostics(idata)["ess_bulk"].min(), memory


def with_cores(name, data, options, sweeps, cores):
    import pymc_intensity as pmi

    model = pmi.models.ZOO[name](getattr(pmi.datasets, data)(), **options)
    pmi.sample(model, 10, tune=10, progressbar=False)
    began = time.perf_counter()
    pmi.sample(model, cores=cores, sweeps=sweeps, random_seed=1, progressbar=False)
    return time.perf_counter() - began


def first_fit(case, peer):
    """Only the side that is timed builds its model."""
    import cases
    import pymc_intensity as pmi

    model, peers = cases.CASES[case]()
    if not peer:
        pmi.sample(model, cores=2, random_seed=1, progressbar=False)
        return
    import nutpie

    from pymc_intensity.custom_steps.numerics.threads import one_blas_thread

    compiled = nutpie.compile_pymc_model(next(iter(peers.values()))())
    with one_blas_thread():
        nutpie.sample(compiled, chains=4, cores=2, seed=1, progress_bar=False)


def apart(function, *arguments, cold=False):
    """What `function` returns in a new process, and that process's seconds."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = [sys.executable, __file__, json.dumps([function.__name__, *arguments])]
        began = time.perf_counter()
        done = subprocess.run(
            command, env=os.environ | (caches if cold else {}), capture_output=True, text=True
        )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - began


def events(names):
    print("| model | 100,000 events | 1,000,000 events | time for the same ESS | peak memory |")
    print("| --- " * 5 + "|")
    for name in names:
        few, many = (apart(from_events_to_table, name, size)[0] for size in (10**5, 10**6))
        sizes = " | ".join(f"ESS {ess:.0f} in {whole:.1f} s" for _, whole, ess, _ in (few, many))
        ratio = many[1] / many[2] / (few[1] / few[2])
        print(f"| `{name}` | {sizes} | {ratio:.1f}× | {many[3]:.2f} GB |", flush=True)


def millions():
    read, whole, _, memory = apart(from_events_to_table, "gamma_chain", 10**7)[0]
    print(f"gamma chain, ten million events: {whole:.1f} s, Events {read:.2f} s, {memory:.2f} GB")


def cores():
    for case in PARALLEL:
        one, two = (apart(with_cores, *case, number)[0] for number in (1, 2))
        print(f"{case}: {one:.1f} s on 1 core, {two:.1f} s on 2; {one / two:.2f}×", flush=True)


def first():
    for case in FIRST:
        ours, theirs = (apart(first_fit, case, peer, cold=True)[1] for peer in (False, True))
        print(f"| {case} | {ours:.0f} s | {theirs:.0f} s | {theirs / ours:.1f}× |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] and sys.argv[1].startswith("["):
        name, *arguments = json.loads(sys.argv[1])
        print(json.dumps(globals()[name](*arguments)))
    else:
        parts = {part.__name__: part for part in (millions, cores, first)}
        asked = sys.argv[1:] or [*FIXED, *parts]
        if unknown := set(asked) - {*FIXED, *parts}:
            sys.exit(
                f"No such part: {', '.join(unknown)}. There are: {', '.join([*FIXED, *parts])}."
            )
        if models := [name for name in asked if name in FIXED]:
            events(models)
        for name in asked:
            if name in parts:
                parts[name]()
