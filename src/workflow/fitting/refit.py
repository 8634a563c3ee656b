"""A result's model, built again and fitted without some of its cells."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pymc_intensity._types import Seed
from pymc_intensity.events.checks import Array
from pymc_intensity.models.recipe import ZOO, decode
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.fitting.sampling import draw

SETTINGS: dict[str, Any] = {"draws": 500, "tune": 300, "chains": 2}
SHARE = 0.3  # roughly, of a default fit's time


def obstacle(fit: Fit) -> str | None:
    """Why a fit cannot be repeated, if it cannot."""
    if fit.modified:
        return "terms were added to its model"
    if fit.name not in ZOO:
        return "its model is not in the zoo"
    return None if fit.recipe is not None else "one of its options could not be stored"


@contextmanager
def quietly() -> Iterator[None]:
    """Without PyMC's notes on each fit."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def terms_without(fit: Fit, left_out: Array, random_seed: Seed) -> Array:
    """By (draw, cell), the log-likelihood of the cells `left_out` under a fit to the others.

    Default priors and bins stay those of all the events, so that it is the same model.
    """
    assert fit.recipe is not None
    options = {name: decode(value) for name, value in fit.recipe.items()}
    with warnings.catch_warnings(), quietly():
        warnings.simplefilter("ignore")  # the first fit gave them
        model = ZOO[fit.name](fit.events._withholding(left_out), **options)
        result = draw(model, **SETTINGS, random_seed=random_seed, progressbar=False)
    if result.posterior.sizes["draw"] < SETTINGS["draws"]:
        raise KeyboardInterrupt  # PyMC caught it, and returned the draws so far
    terms, width = fit.curve.cell_terms(fit.events.record)
    return replace(fit, result=result).map(lambda d: terms(d)[:, left_out], width, progress=None)
