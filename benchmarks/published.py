"""The papers' published figures beside ours. See docs/evidence/published.md.

Usage: python benchmarks/published.py FOLDER [part of a section's name ...]

FOLDER holds the outside data, as CSV files that docs/evidence/published.md describes.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import curves
import pymc_intensity as pmi
import scenarios
from pymc_intensity.models import scaled_sigmoid
from pymc_intensity.workflow.fitting.refit import quietly

SHORT = {"draws": 300, "tune": 200, "chains": 2, "cores": 1, "compute_convergence_checks": False}


def fit(model, **options):
    return pmi.sample(model, random_seed=1, progressbar=False, **options)


def spread(draws, digits=0):
    return f"{float(draws.mean()):,.{digits}f} ± {float(draws.std()):,.{digits}f}".replace("-", "−")


def gugushvili(folder):
    window = "2016-06-16", "2016-11-10"
    tweets = pmi.read_events(folder / "trump_tweets.csv", group="device", window=window, quiet=True)
    yield (
        "Android and iPhone tweets",
        "563 and 952",
        f"{tweets['Android'].n_events} and {tweets['iPhone'].n_events}",
    )
    shootings = pmi.read_events(
        folder / "mass_shootings.csv", window=("1982-01-01", "2018-03-14"), quiet=True
    )
    ends = pmi.intensity(fit(pmi.models.gamma_chain(shootings)), ["1985-01-01", "2017-01-01"])
    rise = float((ends[..., 1] / ends[..., 0]).median())
    yield (
        "mass shootings",
        "85, at a rising rate",
        f"{shootings.n_events}; in 2017 {rise:.1f} times the rate of 1985",
    )


def kom_samo(folder):
    synthetic = pmi.simulate(curves.decay_and_bump, (0, 50), random_seed=1)
    for name, events, longest, theirs in [
        ("synthetic", synthetic, 25, "2, 3, 4"),
        ("coal", pmi.datasets.coal(), 50, "2, 4, 5"),
        ("brambles", pmi.datasets.brambles(), 0.25, "8, 17, 28"),
    ]:
        priors = {"amplitude": scaled_sigmoid(10), "length_scale": scaled_sigmoid(longest)}
        needed = (
            np.searchsorted(pmi.inducing_points(events, **priors).utility, [0.75, 0.9, 0.95]) + 1
        )
        yield f"Table 2, {name}: points for 75, 90, 95%", theirs, ", ".join(map(str, needed))
    at, rows = np.linspace(0, 50, 201), []
    truth = curves.decay_and_bump(at)
    for seed in range(50):
        sets = [
            pmi.simulate(curves.decay_and_bump, (0, 50), random_seed=[seed, k]) for k in range(11)
        ]
        idata = fit(pmi.models.sparse_gp(sets[0]), **SHORT)
        errors = (pmi.intensity(idata, at).mean(("chain", "draw")).values - truth) / truth.mean()
        few = idata.isel(draw=slice(None, None, 3))
        held_out = np.mean([pmi.score(few, events)["joint"] for events in sets[1:]])
        rows.append([np.abs(errors).mean(), np.sqrt(np.mean(errors**2)), held_out])
    for name, theirs, draws in zip(
        ["MAE", "RMSE", "log predictive"],
        ["0.19", "0.27", "−42.84"],
        np.transpose(rows),
        strict=True,
    ):
        yield f"Table 3, {name}: one draw; ours over 50", theirs, spread(draws, 2)


def maples(folder):
    table = pmi.fit_all(
        pmi.datasets.maples(), random_seed=1, progressbar=False, refits=0, **SHORT
    ).table
    for name, row in table.iterrows():
        ours = f"{row['elpd']:,.1f}; {-row['elpd_diff'] + 0:.1f} ± {row['dse']:.1f} behind the best"
        yield f"LOO of `{name}`", "", ours


def goncalves(folder):
    yield (
        "coal, integral",
        "197.6 ± 13.8",
        spread(pmi.expected_count(fit(scenarios.coal(), draws=500)), 1),
    )
    days, later = (
        pd.read_csv(folder / f"brl_usd_moves_{y}.csv", parse_dates=["date"])["date"]
        for y in ("2000_2017", "2018_2020")
    )
    months = pmi.Events((days - pd.Timestamp("2000-01-01")).dt.days * 216 / 6575, (0, 216))
    idata = fit(
        scenarios.two_lines(months, [np.arange(5, 12.1, 0.2), np.arange(0, 6.1, 0.2)], 2, 40),
        draws=500,
    )
    yield "exchange rate, integral", "1,143 ± 34", spread(pmi.expected_count(idata))
    ahead = pmi.forecast(idata, 244, random_seed=1)["expected_count"]
    yield f"its next 28 months, which held {len(later)}", "151 ± 36", spread(ahead)


def epidemics(folder):
    def cases(name):
        return pmi.read_events(folder / f"{name}.csv", time="date", count="cases", quiet=True)

    published = {"switzerland": ["1,296 ± 4", "98.1 ± 1.8", "36.1 ± 0.8", "30,549 ± 170"]}
    published["romania"] = ["359 ± 10", "19.1 ± 0.5", "5.8 ± 0.3", "19,138 ± 138"]
    for country, theirs in published.items():
        events, after = cases(f"covid_{country}"), cases(f"covid_{country}_after")
        idata = fit(scenarios.paper_epidemic(events, country))
        ours = [
            spread(idata.posterior[n], d)
            for n, d in [("height", 0), ("growth_slope", 1), ("decay_slope", 1)]
        ]
        names = ["height", "growth slope", "decay slope", "integral"]
        ours.append(spread(pmi.expected_count(idata)))
        yield from zip((f"{country.title()}, {name}" for name in names), theirs, ours, strict=True)
        for name, fitted in [
            ("paper's model", idata),
            ("our defaults", fit(pmi.models.epidemic(events))),
        ]:
            low, high = (
                pmi.forecast(fitted, after.window[1], random_seed=1)["count"]
                .quantile([0.025, 0.975])
                .values
            )
            yield (
                f"its next 62 days, which held {after.n_events:,}: {name}",
                "",
                f"{low:,.0f} to {high:,.0f} (95%)",
            )
    for state, name, theirs in [
        ("ceara", "Ceará", "30,558 ± 174"),
        ("parana", "Paraná", "331,541 ± 575"),
    ]:
        events = cases(f"dengue_{state}")
        ours = spread(pmi.expected_count(fit(pmi.models.epidemic(events))))
        yield f"dengue in {name}, integral; our series has {events.n_events:,} cases", theirs, ours


SECTIONS = {
    "Gugushvili et al.": gugushvili,
    "Kom Samo and Roberts": kom_samo,
    "The maples": maples,
    "Gonçalves et al., lines": goncalves,
    "Gonçalves et al., epidemics": epidemics,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", pmi.ConvergenceWarning)
    print("| figure | published | ours |\n| --- | --- | --- |")
    for title, section in SECTIONS.items():
        if any(part in title for part in sys.argv[2:] or [""]):
            print(f"| **{title}** | | |")
            with quietly():
                for row in section(Path(sys.argv[1])):
                    print(f"| {' | '.join(row)} |", flush=True)
