"""`impact` on a hurricane, a smoking ban and dates when nothing happened.

See docs/evidence/answers.md.

Usage: python benchmarks/interventions.py FOLDER

FOLDER has effect_puerto_rico.csv, with the daily `date`, `deaths` and `population` of R's
excessmort, and effect_sicily.csv, with the `year`, `month`, `aces` and `stdpop` of Lopez Bernal,
Cummins and Gasparrini (2017).
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intensity as pmi

LEVELS = [0.5, 0.025, 0.975]
# The first of the placebos, which are 91 days apart, and their number.
PLACEBOS = [("2006-02-01", 34), ("1990-02-01", 34)]


def excess(table, start, days):
    """With the five years before as the history."""
    start = pd.Timestamp(start)
    rows = table[start - pd.DateOffset(years=5) : start + pd.Timedelta(days=days - 1)]
    edges = pd.date_range(rows.index[0], periods=len(rows) + 1)
    events = pmi.Events.from_counts(rows["deaths"], edges, exposure=rows["population"].to_numpy())
    return pmi.impact(events, start, placebos=0, random_seed=1)["excess"].quantile(LEVELS).values


def main():
    folder = Path(sys.argv[1])
    table = pd.read_csv(folder / "effect_puerto_rico.csv", parse_dates=["date"], index_col="date")
    for name, start, days in (("Maria", "2017-09-20", 162), ("Georges", "1998-09-21", 91)):
        print(name, "{:,.0f} ({:,.0f} to {:,.0f})".format(*excess(table, start, days)))
    for first, number in PLACEBOS:
        dates = pd.date_range(first, periods=number, freq="91D")
        middle, low, high = np.array([excess(table, date, 91) for date in dates]).T
        print(
            f"Placebos from {first}: {np.sum((low > 0) | (high < 0))} of {number} exclude zero;",
            f"RMSE {np.sqrt(np.mean(middle**2)):.0f}, half-width {np.mean(high - low) / 2:.0f}",
        )
    path = folder / "effect_sicily.csv"
    events = pmi.read_events(path, count="aces", exposure="stdpop", quiet=True)
    ratio = pmi.impact(events, "2005-01-01", placebos=0, random_seed=1)["ratio"].quantile(LEVELS)
    print("Sicily {:.3f} ({:.3f} to {:.3f})".format(*ratio.values))


if __name__ == "__main__":
    main()
