"""How often `explain` names the structure that was simulated. See docs/evidence/answers.md.

Usage: python benchmarks/explanations.py [--replications N] [--screen] [part of a kind's name ...]
"""

import argparse
import logging
import re
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import cascades
import pymc_intensity as pmi
from pymc_intensity.custom_steps.distributions.negative_binomial import draw_counts
from pymc_intensity.workflow.explaining.screening import features_of

DAYS, START = 200, pd.Timestamp("2024-01-01")
KINDS = [
    "flat",
    "flat counts",
    "trend",
    "changes",
    "changes counts",
    "cycles",
    "cycles undated",
    "triggering",
    "overdispersion counts",
    "covariates counts",
    "trend cycles",
    "changes cycles",
    "cycles triggering",
    "changes triggering",
    "changes overdispersion counts",
    "cycles covariates overdispersion counts",
]
TOPICS = {"trend", "changes", "cycles", "triggering", "overdispersion", "covariates"}


def simulated(kind, seed):
    """About 1,000 times, or 200 daily counts around 20, with effects of a random size and place."""
    rng, has = np.random.default_rng(seed), kind.split()
    counts, warmth = "counts" in has, rng.normal(size=DAYS)
    period = rng.uniform(3, 30) if "undated" in has else 7 if counts else rng.choice([1, 7])
    sizes, shift = rng.uniform(0.7, 1.2, 3) * rng.choice([-1, 1], 3), rng.random()
    when = rng.uniform(0.25, 0.75) * DAYS

    def rate(t):
        logs = ("cycles" in has) * 0.6 * sizes[0] * np.sin(2 * np.pi * (t / period + shift))
        logs += ("trend" in has) * 0.6 * sizes[1] * np.sin(2 * np.pi * (0.8 * t / DAYS + shift))
        logs += ("changes" in has) * sizes[2] * ((t > when) - 0.5)
        return (20 if counts else 2.5 if "triggering" in has else 5) * np.exp(logs)

    if counts:
        means = rate(np.arange(DAYS) + 0.5) * np.exp(("covariates" in has) * 0.2 * warmth)
        excess = np.array([rng.uniform(1.5, 5)]) if "overdispersion" in has else None
        given = {"covariates": {"warmth": warmth}} if "covariates" in has else {}
        edges = pd.date_range(START, periods=DAYS + 1)
        return pmi.Events.from_counts(draw_counts(rng, means[None], excess)[0], edges, **given)
    branching = rng.uniform(0.3, 0.6) * ("triggering" in has)
    times = cascades.hawkes(rate, branching, 10 ** rng.uniform(1, 2), DAYS, rng)
    if "undated" in has:
        return pmi.Events(times, (0, DAYS))
    return pmi.Events(START + pd.to_timedelta(times, "D"), (START, START + pd.Timedelta(days=DAYS)))


def _claimed(kind, answer):
    """The topics, and a name for each claim beyond the one cycle or jump that was simulated."""
    topics = TOPICS & set(answer.claims["topic"])
    if len(re.findall("cycle[^.]* peaks|cycle of", answer.findings.get("cycles", ""))) > 1:
        topics.add("a second cycle")
    if "changes" in kind and (answer.claims["topic"] == "changes").sum() > 2:
        topics.add("a second change")
    return topics


def named(kind, seed, screen):
    """With `screen`, what the quick tests find before any fit."""
    events = simulated(kind, seed)
    if not screen:
        return _claimed(kind, pmi.explain(events, random_seed=seed, progressbar=False, cores=1))
    clues = features_of(events)
    signs = {
        "cycles": clues.cycles,
        "triggering": clues.kernel,
        "covariates": events.covariates is not None,
    }
    signs |= {"changes": clues.jumps, "trend": clues.shape == "smooth"}
    signs["overdispersion"] = clues.dispersion > 1 and not clues.kernel
    return {topic for topic, sign in signs.items() if sign}


def quiet():
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--screen", action="store_true")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.replications)
    print("| simulated | right | something missed | something false |\n| --- | --- | --- | --- |")
    shares = []
    with ProcessPoolExecutor(2, initializer=quiet) as pool:
        for kind in (k for k in KINDS if any(part in k for part in given.parts)):
            truth = TOPICS & set(kind.split())
            runs = [pool.submit(named, kind, seed, given.screen) for seed in seeds]
            found = [run.result() for run in runs]
            outcomes = [(own == truth, bool(truth - own), bool(own - truth)) for own in found]
            right, missed, extra = np.mean(outcomes, axis=0)
            wrong = pd.Series([t for own in found for t in own ^ truth]).value_counts().to_dict()
            print(f"| {kind} | {right:.0%} | {missed:.0%} | {extra:.0%} |", wrong or "", flush=True)
            shares.append(right)
    print(f"The answer has all that was simulated, and nothing else, in {np.mean(shares):.0%}.")


if __name__ == "__main__":
    main()
