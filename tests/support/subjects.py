"""Simulated trials with recurrent events."""

from itertools import pairwise

import numpy as np
import pandas as pd

import pymc_intensity as pmi

EFFECTS = {"treated": -0.5, "age": 0.02}


def rows_of(subject, start, stop, times, **covariates):
    """The rows of one stretch at risk, cut at its events."""
    cuts = [start, *np.sort(times), stop]
    return [
        {"id": subject, "start": a, "stop": b, "event": int(k < len(times)), **covariates}
        for k, (a, b) in enumerate(pairwise(cuts))
    ]


def trial_rows(subjects=80, variance=0.5, rate=0.3, seed=1, ragged=True, effect=None):
    """A constant baseline, late entry, gaps, and a treatment that some subjects only get later.

    `effect` may give the treatment's log rate ratio for each of a subject's two stretches.
    """
    rng, rows = np.random.default_rng(seed), []
    for s in range(subjects):
        frailty = rng.gamma(1 / variance, variance) if variance else 1.0
        age, treated = round(rng.normal(60, 10)), s % 2
        stretches = [(0.0, 5.0, treated), (5.0, 10.0, treated)]
        if ragged:
            entry, pause, end = (
                rng.uniform(0, 2) * (s % 3 == 1),
                rng.uniform(3, 5),
                rng.uniform(7, 10),
            )
            stretches = [
                (entry, pause, treated),
                (pause + (s % 4 == 2), end, treated or s % 5 == 0),
            ]
        for k, (start, stop, is_treated) in enumerate(stretches):
            log_ratio = EFFECTS["treated"] if effect is None else effect[k]
            mean = rate * frailty * np.exp(log_ratio * is_treated + EFFECTS["age"] * (age - 60))
            times = rng.uniform(start, stop, rng.poisson(mean * (stop - start)))
            rows += rows_of(f"p{s}", start, stop, times, treated=int(is_treated), age=age)
    return pd.DataFrame(rows)


def trial(*args, **options):
    return pmi.Panel.from_spells(trial_rows(*args, **options), covariates=list(EFFECTS))
