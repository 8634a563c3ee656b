"""Quick fits of `additive` beside Chronos-2, on many series. See docs/evidence/forecasts.md.

Usage: python benchmarks/beside_chronos.py FOLDER

FOLDER has `counts.csv`, with the columns series, start and count; and `series.csv`, with series,
step (such as D, 7D or MS), horizon (in steps) and perhaps a group. It needs the `forecasts` extra.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intensity as pmi
from explanations import quiet
from forecast_peers import chronos

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
ORIGINS = 6


def additive(counts, edges, **options):
    """Quantiles by (level, interval), for the intervals between the `edges` that follow."""
    model = pmi.models.additive(pmi.Events.from_counts(counts, edges[: len(counts) + 1]), **options)
    idata = pmi.sample(model, method="laplace", random_seed=1, progressbar=False)
    drawn = pmi.forecast(idata, edges[-1], random_seed=1)["counts"]
    return drawn.quantile(LEVELS, ["chain", "draw"], method="inverted_cdf").values


def pretrained(counts, edges):
    future = pd.DataFrame({"exposure": np.ones(len(edges) - 1 - len(counts))})
    return np.maximum(chronos(pd.DataFrame({"y": counts, "exposure": 1}), future, LEVELS), 0)


TOOLS = {
    "additive": additive,
    "calendar=False": lambda counts, edges: additive(counts, edges, calendar=False),
    "Chronos-2": pretrained,
}


def scores(rows, step, horizon):
    """Each tool's quantile loss and the coverage of its 95% intervals, over the last horizons."""
    counts, found = rows["count"].to_numpy(), {}
    edges = pd.date_range(rows["start"].iloc[0], periods=len(counts) + 1, freq=step)
    origins = len(counts) - horizon * np.arange(ORIGINS, 0, -1)
    for name, tool in TOOLS.items():
        quantiles = np.hstack([tool(counts[:at], edges[: at + horizon + 1]) for at in origins])
        errors = counts[origins[0] :] - quantiles
        found["loss", name] = np.mean(errors * (LEVELS[:, None] - (errors < 0)))
        found["coverage", name] = np.mean((errors[0] >= 0) & (errors[-1] <= 0))
    return pd.Series(found)


def summary(table):
    """The geometric mean of each tool's loss over Chronos-2's, with the standard error of ours."""
    logs = np.log(table["loss"].div(table["loss", "Chronos-2"], axis=0))
    cells = [f"{np.exp(logs[n].mean()):.3f} ({table['coverage', n].mean():.0%})" for n in TOOLS]
    ours, gains = logs["additive"], logs["additive"] - logs["calendar=False"]
    rest = f"{ours.sem():.3f} | {gains.sem():.3f} | {np.sum(ours < 0)} | {np.exp(ours.max()):.2f}"
    return f"{len(table)} | {' | '.join(cells)} | {rest}"


def main(folder):
    series = pd.read_csv(Path(folder, "series.csv"), index_col="series")
    rows = pd.read_csv(Path(folder, "counts.csv"), parse_dates=["start"]).groupby("series")
    table = pd.DataFrame(
        {s.Index: scores(rows.get_group(s.Index), s.step, s.horizon) for s in series.itertuples()}
    ).T
    print(table.to_string(float_format="{:.4g}".format))
    print(
        "| | series |", " | ".join(TOOLS), "| error | that of the calendar's gain | wins | worst |"
    )
    for column in series.columns.intersection(["group", "step"]):
        for label, part in table.groupby(series[column]):
            print(f"| {label} | {summary(part)} |")
    print(f"| all | {summary(table)} |")


if __name__ == "__main__":
    quiet()
    main(*sys.argv[1:])
