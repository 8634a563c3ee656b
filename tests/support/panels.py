"""Small panels of daily counts whose truth is known."""

import numpy as np
import pandas as pd

import pymc_intensity as pmi

WEEK = np.log([1.0, 0.9, 0.9, 1.0, 1.2, 1.5, 0.7])  # from Monday


def days(number):
    """The edges of so many, from a Monday."""
    return pd.date_range("2024-01-01", periods=number + 1)


def shop_counts(shops=8, length=84, weather=0.25, spread=0.6, mean=12.0, seed=1, factors=1.0):
    """A weekly cycle and the `weather` are shared; each shop has a level and a little noise."""
    rng = np.random.default_rng(seed)
    shared = np.resize(WEEK, length) + rng.normal(0, weather, length)
    logs = shared[:, None] + rng.normal(0, spread, shops) + rng.normal(0, 0.05, (length, shops))
    names = [f"shop {k}" for k in range(shops)]
    return pd.DataFrame(rng.poisson(mean * np.exp(logs) * factors), days(length)[:-1], names)


def as_panel(counts, **options):
    return pmi.Panel.from_counts(counts, days(len(counts)), **options)


KINDS = ("counts", "dates", "times")
# Summer time starts on the 31st of March.
LOCAL_DAYS = pd.date_range("2024-02-05", periods=91, tz="Europe/Berlin")


def ragged(kind, seed):
    """Series that open, close, overlap, are empty or dominate, and a table of their rows."""
    rng, series, tables = np.random.default_rng(seed), {}, []
    opening, closing = rng.integers(20, 45), rng.integers(45, 70)
    lives = {
        "large": (0, 90, 60),
        "closed": (0, closing, rng.uniform(3, 100)),
        "new": (opening, 90, rng.uniform(3, 30)),
        "brief": (opening, closing, 5),
        "sparse": (0, 90, 0.1),
        "empty": (0, 90, 0),
    }
    for name, (first, stop, mean) in lives.items():
        edges, counts = LOCAL_DAYS[first : stop + 1], rng.poisson(mean, stop - first)
        if kind == "counts":
            series[name], times = pmi.Events.from_counts(counts, edges), edges[:-1]
        else:
            times, counts = edges[:-1].repeat(counts), 1
            if kind == "times":
                times += pd.to_timedelta(rng.uniform(0, 23, len(times)), unit="h")
            series[name] = pmi.Events(times, (edges[0], edges[-1]))
        tables.append(pd.DataFrame({"series": name, "time": times, "count": counts}))
    return series, pd.concat([table for table in tables if len(table)])
