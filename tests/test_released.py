"""What a release offered still works: its names, arguments and flags, and its saved fits."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from fixtures import interface

import pymc_intensity as pmi
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity_cli.arguments import parser
from support import quick

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in interface.FOLDER.glob("*.json")
}
FROZEN = {
    "format_1": "ef1c91b6dd1e39ac1f747b0da180b390a9d301f4cad33deadae1411273810376",
    "format_2": "10b8008d3d611da5ec46c8f398ac8b158099527c5919479af6b36afe2400dab7",
    "format_3": "ebb8ad46c5ab773ece4ab79e6357e5a12c16754b0229b898f7ef8bd4624f42ec",
    "format_4": "b63a12e4a67ad27e58e29e6167c3b8169d5f87db351c79e403f991cbe29888fd",
}
# A default that gave a wrong result may change. The first made LOO depend on the machine's speed,
# and under the second a third of the prior's draws had no event.
MENDED = {("seconds", "60.0"), ("first_shape", "0.1")}
# `sample` shows its default as None, which means just what 1,000 did when it was left out.
MENDED.add(("draws", "1000"))
# Likewise `plot_contrast`, for the fits in time that it took.
MENDED.add(("kind", "'difference'"))
BY_POSITION = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def breaks(old, new):
    """The ways in which a call with the `old` arguments could fail, or mean something else."""
    found, named = [], {name: (k, kind, default) for k, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            found += [f"takes no {kind}"] * (kind not in [entry[1] for entry in new])
        elif name not in named:
            found.append(f"lost {name}")
        elif kind in BY_POSITION and named[name][:2] != (position, kind):
            found.append(f"moved {name}")
        elif default not in (None, named[name][2]) and (name, default) not in MENDED:
            found.append(f"has another default for {name}")
    known = [entry[0] for entry in old]
    needed = [n for n, kind, default in new if default is None and not kind.startswith("VAR")]
    return found + [f"needs {name}" for name in needed if name not in known]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    now, old = interface.python_names(), RELEASES[release]["python"]
    assert len(old) > 200 and not set(old) - set(now)
    faults = [
        f"{name} {fault}" for name in old for fault in breaks(old[name] or [], now[name] or [])
    ]
    assert not [fault for fault in faults if old[fault.split()[0]] is not None]


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, *, c=2: 0, "lost b"),
        (lambda a, *, b=1, c=2: 0, "moved b"),
        (lambda a, b=1, *, c=3: 0, "has another default for c"),
        (lambda a, b=1, *, c=2, d: 0, "needs d"),
    ],
)
def test_a_break_would_be_seen(new, fault):
    old = interface.arguments_of(lambda a, b=1, *, c=2: 0)
    assert breaks(old, interface.arguments_of(new)) == [fault]


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    assert len(RELEASES[release]["flags"]) > 100
    for name, (values, choices) in RELEASES[release]["flags"].items():
        command, flag = name.split()
        needed = [f"{own}=1" for own in RELEASES[release].get("required", {}).get(command, [])]
        calls = [[choice] for choice in choices] or {0: [[]], "+": [["1"], ["1", "2"]]}.get(
            values, [["1"]]
        )
        for given in calls if flag not in ("-h", "--help") else []:
            assert parser().parse_args([command, "coal", *needed, flag, *given]).data == "coal"


@pytest.mark.parametrize("name", FROZEN)
def test_the_saved_fits_of_a_release_are_never_rewritten(name):
    paths = sorted((interface.FOLDER.parent / name).iterdir())
    assert hashlib.sha256(b"".join(p.read_bytes() for p in paths)).hexdigest() == FROZEN[name]


def test_a_model_and_a_sampler_written_for_the_first_release():
    @dataclass(frozen=True, eq=False)
    class Level(pmi.models.Curve):
        kind = "released_level"
        variables = ("level",)

        def log_intensity(self, draws, points):
            return np.log(draws["level"])[:, None] + 0 * points[:, 0]

        def integrals(self, draws, edges):
            return draws["level"][:, None] * np.diff(edges[0])

        def continued(self, draws, length, until, rng):
            return self, draws

        def steadied_terms(self, draws, record, cells):
            return np.full((len(draws["level"]), len(cells)), -7.0)

    class LevelKernel(Kernel):
        moves = paper_moves = ("draw",)
        independent, sweep_cost = True, 1.0

        def run(self, rng, state, hyper, sweeps, tune):
            rng[0] += np.uint64(1)
            state[0][()] = np.log(np.random.default_rng(rng).gamma(1 + 300, 1 / (1 + 3)))

        def log_density(self, state, hyper):
            return 301 * state[0] - 4 * np.exp(state[0])

    class LevelStep(KernelStep):
        name, kernel_type = "level", LevelKernel

    pm.step_methods.STEP_METHODS.remove(LevelStep)
    builder = pmi.models.Builder("level", pmi.Events.from_counts([20, 20, 260], range(4)))
    with builder.model:
        level = pm.Exponential("level", 1)
    builder.observe(lambda points: pm.math.log(level), lambda edges: level * np.diff(edges[0]))
    builder.use_step(LevelStep, LevelKernel(), [level], [])
    idata = quick(builder.finish(Level()))
    assert float(pmi.forecast(idata, 5)["expected_count"].mean()) == pytest.approx(150.5, abs=2)
    assert pmi.compare({"level": idata}, refits=0).filter(
        regex="^elpd(_loo)?$"
    ).values == pytest.approx(-21)
