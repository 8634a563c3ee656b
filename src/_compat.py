"""This module holds all that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import log_softmax

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

Result: TypeAlias = Any
"""An `arviz.InferenceData` with ArviZ 0, and an `xarray.DataTree` with ArviZ 1."""
ELPDData: TypeAlias = Any
"""ArviZ's result of LOO, whose class lies in another package with ArviZ 1."""


class ChainHooks:
    """Routes the call by which PyMC hands a step its chain's generator to `start_chain`."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.start_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.start_chain(rng)


def external_sampler() -> bool:
    """Whether a `pm.sample` that is now choosing steps was asked for nutpie or another's NUTS.

    PyMC does not tell a step so. If it stops keeping the argument under this name, it will refuse
    such a call itself, and `pymc_intensity.sample` still works.
    """
    frame = inspect.currentframe()
    while frame and not (
        frame.f_code.co_name == "sample" and "nuts_sampler" in frame.f_code.co_varnames
    ):
        frame = frame.f_back
    return frame is not None and frame.f_locals.get("nuts_sampler") not in (None, "pymc")


def apply_random(op: RandomVariable, *parameters: TensorVariable) -> TensorVariable:
    """Return a random variable from a PyTensor `RandomVariable`, with a generator of its own."""
    if PYMC_6:
        from pytensor.tensor.random import shared_rng

        return op(*parameters, rng=shared_rng(seed=None), return_next_rng=True)[1]
    return op(*parameters)


def register_distribution(
    kind: type[RandomVariable],
    logp: Callable[..., TensorVariable],
    start: Callable[..., TensorVariable],
) -> None:
    """Give PyMC the density and the starting point of such variables, by its private registers."""
    try:
        from pymc.distributions.distribution import _support_point
        from pymc.logprob.abstract import _logprob
    except ImportError as error:
        raise ImportError(f"pymc-intensity does not work with PyMC {pm.__version__}.") from error
    _logprob.register(kind)(logp)
    _support_point.register(kind)(start)


def allow_python_draws(name: str) -> None:
    """Silence PyMC 6's warning that Numba cannot compile these draws, which no user can change."""
    warnings.filterwarnings("ignore", f"Numba will use object mode to run {name}_rv")


if not ARVIZ_1:

    class WithLogPrior(az.InferenceData):
        """A result whose `log_prior` group PyMC may compute anew and replace, as in ArviZ 1."""

        def add_groups(self, group_dict: Any = None, *arguments: Any, **named: Any) -> None:
            if "log_prior" in (group_dict or named) and "log_prior" in self.groups():
                del self.log_prior
            super().add_groups(group_dict, *arguments, **named)


def is_result(value: object) -> bool:
    return isinstance(value, xr.DataTree) or (not ARVIZ_1 and isinstance(value, az.InferenceData))


def get_group(result: Result, name: str) -> xr.Dataset | None:
    if isinstance(result, xr.DataTree):
        return result.children[name].to_dataset() if name in result.children else None
    return result[name] if name in result.groups() else None


def group_names(result: Result) -> list[str]:
    return list(result.children if isinstance(result, xr.DataTree) else result.groups())


def set_group(result: Result, name: str, group: xr.Dataset) -> None:
    if isinstance(result, xr.DataTree):
        result[name] = xr.DataTree(group)
    elif name in result.groups():
        setattr(result, name, group)
    else:
        result.add_groups({name: group})
        if name == "log_prior" and type(result) is az.InferenceData:
            result.__class__ = WithLogPrior


def make_result(groups: Mapping[str, xr.Dataset | None]) -> Result:
    if ARVIZ_1:
        return xr.DataTree.from_dict(dict(groups))
    return (WithLogPrior if "log_prior" in groups else az.InferenceData)(**groups)


def is_zarr(trace: object) -> bool:
    return type(trace).__name__ == "ZarrTrace"


def in_memory(result: Result, whole: bool) -> Result:
    """Load what PyMC returns for a `ZarrTrace`, without the draws that were never made."""
    groups = {
        name: group.load() for name in group_names(result) if (group := get_group(result, name))
    }
    if not whole and "posterior" in groups:
        values = next(v for v in groups["posterior"].values() if v.dtype.kind == "f")
        made = values.notnull().all(values.dims[2:]).sum("draw").values
        kept = {"chain": np.flatnonzero(made == made.max()), "draw": slice(made.max())}
        for name in {"posterior", "sample_stats"} & set(groups):
            groups[name] = groups[name].isel(kept)
    return make_result(groups)


def elpd_parts(elpd: ELPDData) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the pointwise values and Pareto k of ArviZ's LOO result."""
    return (elpd.elpd_i if ARVIZ_1 else elpd.loo_i), elpd.pareto_k


def good_pareto_k(draws: int) -> float:
    """Return the highest Pareto k that so many draws can bear (Vehtari et al., 2024)."""
    return min(1 - 1 / np.log10(max(draws, 11)), 0.7)


def smooth_weights(log_ratios: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Pareto-smoothed, normalised log-weights along the last axis, and each row's k."""
    if ARVIZ_1:
        from arviz_stats.base import array_stats

        def smoothed(row: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
            try:
                return array_stats.psislw(-row, r_eff=efficiency, axis=-1)
            except ValueError:  # a tail too short or too flat to fit, for which ArviZ 0 gives ∞
                return log_softmax(row), np.inf

        weights, pareto_k = zip(*map(smoothed, log_ratios), strict=True)
        return np.array(weights), np.array(pareto_k)
    return az.psislw(np.ascontiguousarray(log_ratios), efficiency)


def make_elpd(pointwise: xr.DataArray, pareto_k: xr.DataArray, lppd: float, draws: int) -> ELPDData:
    """Return ArviZ's LOO result, from pointwise values that were computed here."""
    total, good_k = float(pointwise.sum()), good_pareto_k(draws)
    shared = {
        "n_samples": draws,
        "n_data_points": pointwise.size,
        "warning": bool((pareto_k > good_k).any()),
    }
    error = float(np.sqrt(pointwise.size * pointwise.var()))
    last = {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
    if ARVIZ_1:
        from arviz_stats import utils

        kind = getattr(utils, "ELPDDataLOO", None)
        extra = {} if kind else {"kind": "loo"}
        return (kind or utils.ELPDData)(
            elpd=total, se=error, p=lppd - total, elpd_i=pointwise, **shared, **last, **extra
        )
    fields: dict[str, Any] = {"elpd_loo": total, "se": error, "p_loo": lppd - total, **shared}
    fields |= {"loo_i": pointwise.rename("loo_i"), **last}
    return az.ELPDData(data=list(fields.values()), index=list(fields))


def compare_elpds(elpds: Mapping[str, ELPDData], offsets: np.ndarray) -> pd.DataFrame:
    """Return ArviZ's table, with `offsets` taken from the pointwise values but not the totals."""
    key, shifted = "elpd_i" if ARVIZ_1 else "loo_i", {}
    for name, elpd in elpds.items():
        shifted[name] = copy(elpd)
        shifted[name][key] = elpd[key] - offsets
    return az.compare(shifted, round_to="none") if ARVIZ_1 else az.compare(shifted, ic="loo")


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns that both versions of ArviZ have, with differences of at most 0."""
    table = table.rename(columns={"elpd_loo": "elpd", "p_loo": "p"})
    table = table.assign(elpd_diff=table["elpd"] - table["elpd"].max())
    shared = ["elpd", "se", "p", "elpd_diff", "dse", "weight", "refitted", "unreliable", "score"]
    return table.filter(shared)
