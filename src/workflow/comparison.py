"""Leave-one-cell-out cross-validation, and the table that ranks fits by it."""

import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity.events import storage
from pymc_intensity.events.checks import IntensityWarning, warn
from pymc_intensity.workflow.diagnostics import diagnostics
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.progress import with_progress


class LooWarning(IntensityWarning):
    """Importance sampling failed for some cells, so a LOO score may be too good."""


def loo(idata: Result) -> Any:
    """The expected log predictive density when one cell of the window is left out at a time.

    It is exact where the model has a closed form, and every Pareto k is then 0. Elsewhere it is
    ArviZ's Pareto-smoothed importance sampling.

    Returns
    -------
    ArviZ's `ELPDData`, with pointwise values.
    """
    fit = Fit.of(idata)
    elpd = _loo(fit)
    _warn_if_unreliable({fit.name: elpd})
    return elpd


def compare(fits: Mapping[str, Result]) -> pd.DataFrame:
    """ArviZ's comparison of fits by `loo`, best first, with stacking weights.

    The fits must share their events, cells and unit.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dictionary of results, such as {'chain': idata, ...}.")
    read = {name: Fit.of(idata) for name, idata in fits.items()}
    (first, reference), *others = read.items()
    for name, fit in others:
        difference = storage.difference(reference.events, fit.events)
        if difference is None and not _terms(fit)["cell"].equals(_terms(reference)["cell"]):
            difference = "cells"
        if difference is not None:
            raise ValueError(
                f"{first!r} and {name!r} cannot be compared: they differ in their {difference}."
            )
    elpds = {name: _loo(read[name]) for name in with_progress(list(read), "Computing LOO")}
    _warn_if_unreliable(elpds)
    # Stacking exponentiates the cells' terms, which overflows when cells hold many events.
    best = np.max([_compat.elpd_parts(elpd)[0] for elpd in elpds.values()], axis=0)
    return _compat.compare_elpds(elpds, best)


def _terms(fit: Fit) -> Any:
    group = _compat.get_group(fit.result, "log_likelihood")
    if group is None or "events" not in group:
        raise ValueError("This result has no log-likelihood: pass it through extend(idata, model).")
    return group["events"].transpose("chain", "draw", "cell")


def _loo(fit: Fit) -> Any:
    terms = _terms(fit)
    draws = terms.sizes["chain"] * terms.sizes["draw"]
    lppd = float((logsumexp(terms.values, axis=(0, 1)) - np.log(draws)).sum())
    template = terms.isel(chain=0, draw=0, drop=True)
    exact = None if fit.modified else fit.curve.exact_loo(fit.events.record)
    if exact is not None:
        pointwise, pareto_k = exact[terms["cell"].values], np.zeros(template.size)
    else:
        efficiency = np.nan_to_num(diagnostics(fit.result)["ess_bulk"].mean() / draws, nan=1.0)
        groups = {"posterior": fit.samples, "log_likelihood": terms.to_dataset()}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # said once, by us
            smoothed = az.loo(_compat.make_result(groups), pointwise=True, reff=float(efficiency))
        pointwise, pareto_k = (part.values for part in _compat.elpd_parts(smoothed))
    return _compat.make_elpd(
        template.copy(data=pointwise), template.copy(data=pareto_k), lppd, draws
    )


def _warn_if_unreliable(elpds: Mapping[str, Any]) -> None:
    faults = [
        f"{int((elpd.pareto_k > elpd.good_k).sum())} of {elpd.n_data_points} cells of {name}"
        for name, elpd in elpds.items()
        if elpd.warning
    ]
    if faults:
        warn(
            f"Pareto k is too high for {' and '.join(faults)}, so LOO may flatter the fit. "
            "This happens where one cell alone decides the curve around it.",
            LooWarning,
        )
