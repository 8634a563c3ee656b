"""Judge whether a fit has converged, on its curve and its hyperparameters."""

import numpy as np
import pandas as pd

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events.checks import IntensityWarning, warn
from pymc_intensity.workflow.checks.convergence import rhat_and_ess
from pymc_intensity.workflow.fit import Fit

# The limits that Vehtari et al. (2021) recommend for four chains.
MAX_RHAT = 1.01
MIN_ESS = 400
# The laxer limits of the brief runs in refits and quick fits, which need only rough figures.
BRIEF_RHAT = 1.05
BRIEF_ESS = 100
# So many entries of a large variable are judged, since neighbouring ones mix alike.
POINTS = 50
# The attribute of a result that says in what way it is approximate.
APPROXIMATE = "intensity_approximate"


class ConvergenceWarning(IntensityWarning):
    """The chains have not converged, so the fit cannot be trusted yet."""


def approximation(result: Result) -> str | None:
    """Return a sentence on the way in which a fit is approximate, or None for an exact one."""
    return result.attrs.get(APPROXIMATE)


def had_chains(result: Result) -> bool:
    """Say whether the draws come from Markov chains, and not from an approximation alone."""
    stats = _compat.get_group(result, "sample_stats") if approximation(result) else None
    return stats is None or "sweeps" not in stats or bool(stats["sweeps"].any())


def judged_entries(size: int, along_a_line: bool = False) -> Array:
    """Return the indices of up to `POINTS` entries that are spread over a variable of this size."""
    if size <= POINTS or along_a_line:
        return np.linspace(0, size - 1, min(size, POINTS)).round().astype(int)
    # A step of the golden ratio spreads points over a grid of any number of dimensions.
    return np.unique((np.arange(POINTS) * 0.618034 % 1 * size).astype(int))


def diagnostics(idata: Result) -> pd.DataFrame:
    """Return `r_hat` and `ess_bulk` of the intensity at 50 points, and of each hyperparameter.

    Hyperparameters are the posterior's variables that the curve does not list as its `latent`
    detail. A quantity that is the same in all draws gets NaN. A stack also has each member's
    worst figures, which mixing their draws would hide.
    """
    fit = Fit.read(idata)
    names, rows = [], []
    for name, variable in fit.samples.data_vars.items():
        if fit.curve.is_latent(str(name)):
            continue
        values = variable.transpose("chain", "draw", ...).values
        values = values.reshape(*values.shape[:2], -1)
        chosen = judged_entries(values.shape[-1], name == "intensity" and variable.ndim == 3)
        names += [f"{name}[{k}]" if variable.ndim > 2 else str(name) for k in chosen]
        rows.append(np.moveaxis(values[..., chosen], -1, 0).astype(float))
    values = np.concatenate(rows)
    table = pd.DataFrame(np.nan, names, ["r_hat", "ess_bulk"])
    varying = (values != values[:, :1, :1]).any(axis=(1, 2)) & ~np.isnan(values).any(axis=(1, 2))
    if varying.any() and values.shape[-1] >= 4:
        table.loc[varying] = np.transpose(rhat_and_ess(values[varying]))
    for name, row in fit.curve.inherited_diagnostics().items():
        table.loc[name] = row
    return table


def convergence_faults(idata: Result, least_ess: float = MIN_ESS) -> list[str]:
    """Return a clause for each thing that speaks against convergence."""
    if not had_chains(idata):
        return []
    most_rhat = MAX_RHAT
    if approximation(idata):
        most_rhat, least_ess = BRIEF_RHAT, BRIEF_ESS
    table, faults = diagnostics(idata), []
    if approximation(idata):
        table = table[~table.index.map(Fit.read(idata).curve.is_rough).astype(bool)]
    if table[table.index.str.startswith("intensity")].isna().all(axis=None):
        return ["the curve has too few different draws to judge"]
    if table["r_hat"].max() > most_rhat:
        worst = table["r_hat"].idxmax()
        faults.append(f"R-hat is {table['r_hat'][worst]:.3f} for {worst}, above {most_rhat}")
    if table["ess_bulk"].min() < least_ess:
        worst = table["ess_bulk"].idxmin()
        size = table["ess_bulk"][worst]
        faults.append(f"{worst} has {size:.0f} effective draws, below {least_ess:g}")
    if count := divergences(idata):
        faults.append(f"NUTS diverged {count} times")
    return faults


def divergences(idata: Result) -> int:
    """Count the divergences of NUTS, if it took part."""
    stats = _compat.get_group(idata, "sample_stats")
    return int(stats["diverging"].sum()) if stats is not None and "diverging" in stats else 0


def warn_unless_converged(idata: Result, goal: float | None = None) -> None:
    """Warn if the fit has not converged, or lacks the `goal` of effective draws that was asked
    for.
    """
    if (faults := convergence_faults(idata)) and approximation(idata):
        warn(
            f"The quick {Fit.read(idata).name} fit is poor, and a brief run of the exact sampler "
            f"did not mend it: {'; '.join(faults)}. Sample it exactly before you rely on it.",
            ConvergenceWarning,
        )
    elif faults:
        warn(
            f"The {Fit.read(idata).name} fit has not converged: {'; '.join(faults)}. "
            "Sample again with more draws and tuning before you rely on it.",
            ConvergenceWarning,
        )
    elif goal is not None and (faults := convergence_faults(idata, goal)):
        warn(
            f"Sampling stopped at the most draws allowed, short of ess={goal:g}: "
            f"{'; '.join(faults)}. Allow more with draws=.",
            ConvergenceWarning,
        )
