"""Draw the pictures of the README and of the models' pages.

Usage: python docs/figures.py [a picture's name ...]
"""

import logging
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_intensity as pmi
from pymc_intensity import datasets, models

RUN = {"random_seed": 1, "progressbar": False}


def fitted(model):
    return pmi.sample(model, ess=400, **RUN)


def on_coal(build):
    return lambda: pmi.plot_intensity(fitted(build(datasets.coal())))


def answer():
    found = pmi.explain(datasets.seatbelts(), **RUN)
    print(found)
    found.plot()


def additive():
    fit = fitted(models.additive(datasets.seatbelts(), covariates="law + log(price)"))
    axes = plt.subplot_mosaic(
        "ffff;abcd", figsize=(12, 6), height_ratios=[3, 2], layout="constrained"
    )[1]
    future = {"covariates": {"law": 1, "price": 0.115}, "exposure": 20_000}
    pmi.plot_forecast(fit, "1988-01-01", ax=axes["f"], random_seed=1, **future)
    pmi.plot_components(fit, ax=[axes[name] for name in "abcd"])


def panel():
    fit = pmi.sample(models.additive(datasets.late_flights()), method="laplace", **RUN)
    pmi.plot_intensity(fit, series=["JetBlue", "Delta", "Southwest", "AirTran", "Mesa", "Hawaiian"])


def disease_map():
    model = models.additive(datasets.sids(), neighbours=datasets.sids_borders())
    pmi.plot_map(pmi.sample(model, **RUN)).set_title("deaths per 1,000 births", loc="left")


ON_COAL = ("independent_gamma", "gamma_chain", "erlang_mixture", "sparse_gp", "binned_gp")
PICTURES = {
    **{name: on_coal(models.ZOO[name]) for name in (*ON_COAL, "markov_modulated")},
    **{draw.__name__: draw for draw in (answer, additive, panel, disease_map)},
    "epidemic": lambda: pmi.plot_intensity(fitted(models.epidemic(datasets.cholera_1849()))),
    "self_exciting": lambda: pmi.plot_intensity(
        fitted(models.self_exciting(datasets.tweets("Android")))
    ),
}

if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]()
        plt.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=90)
        plt.close("all")
