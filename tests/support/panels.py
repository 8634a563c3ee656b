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
