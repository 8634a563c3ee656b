"""Draw the README's figure of the additive model. Usage: python docs/figures.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import pymc_intensity as pmi

if __name__ == "__main__":
    model = pmi.models.additive(pmi.datasets.seatbelts(), covariates="law + log(price)")
    fit = pmi.sample(model, random_seed=1)
    figure, axes = plt.subplot_mosaic(
        "ffff;abcd", figsize=(12, 6), height_ratios=[3, 2], layout="constrained"
    )
    future = {"covariates": {"law": 1, "price": 0.115}, "exposure": 20_000}
    pmi.plot_forecast(fit, "1988-01-01", ax=axes["f"], random_seed=1, **future)
    pmi.plot_components(fit, ax=[axes[name] for name in "abcd"])
    figure.savefig(Path(__file__).parent / "images" / "seatbelts.png", dpi=90)
