"""This module holds `sample_many`, which fits many series in parallel and can be resumed."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_intensity._compat import Result
from pymc_intensity._types import FilePath
from pymc_intensity.custom_steps.numerics.threads import available_cores, one_blas_thread
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage import packing
from pymc_intensity.models.panel_prior import PanelPrior
from pymc_intensity.models.recipe import ZOO, encode
from pymc_intensity.workflow import executors
from pymc_intensity.workflow.checks.diagnostics import (
    MAX_RHAT,
    MIN_ESS,
    ConvergenceWarning,
    diagnostics,
)
from pymc_intensity.workflow.files.saving import as_netcdf, file_stem, load, write_whole
from pymc_intensity.workflow.fitting.interrupts import interruption
from pymc_intensity.workflow.fitting.refit import quietly
from pymc_intensity.workflow.fitting.sampling import check_method, sample
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring.zoo import chosen_models

if TYPE_CHECKING:
    from distributed import Client

# The runs are short, since there are many. The table shows which of them need more draws.
DEFAULTS = {"draws": 400, "tune": 200}
_one_at_a_time = threading.Lock()  # PyTensor is not safe in the threads of a Dask worker


@dataclass(frozen=True, eq=False, repr=False)
class ManyFits(Mapping[Any, Result]):
    """What `sample_many` returns: a dictionary whose fits are loaded when they are asked for.

    Attributes
    ----------
    table : pandas.DataFrame
        For each series that was fitted: its events, largest R-hat, smallest ESS, warnings and file.
    failures : dict
        For each other series, what went wrong.
    resumed : int
        How many fits an earlier call had made.
    """

    folder: Path
    table: pd.DataFrame
    failures: dict[Any, str]
    resumed: int

    def __getitem__(self, name: object) -> Result:
        return load(self.folder / self.table["file"].to_dict()[name])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.index)

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: object) -> bool:
        return name in self.table.index

    def __repr__(self) -> str:
        return (
            f"{len(self):,} fits, {self.resumed:,} of them resumed; {len(self.failures):,} failed"
        )


def _fit_one(payload: bytes) -> bytes:
    """Fit one series in a worker, and return the result as the bytes of a netCDF file."""
    build, events, model_options, options = cloudpickle.loads(payload)
    with (
        _one_at_a_time,
        quietly(),
        one_blas_thread(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", checks.IntensityWarning)
        idata = sample(build(events, **model_options), **options)
        if interruption(idata):
            raise RuntimeError("it was interrupted")
        table = diagnostics(idata)
        row = {
            "events": events.n_events,
            "r_hat": table["r_hat"].max(),
            "ess": table["ess_bulk"].min(),
        }
        row["warnings"] = " ".join(str(warning.message) for warning in caught)
        idata.attrs["intensity_summary"] = json.dumps(row)
        return as_netcdf(idata)


def _summary(path: Path) -> dict[str, Any] | None:
    """Return a saved fit's row of the table, or None if the file is missing or damaged."""
    import h5py

    try:
        with h5py.File(path) as file:
            return json.loads(file.attrs["intensity_summary"]) | {"file": path.name}
    except (OSError, KeyError):
        return None


def _agreed_seed(folder: Path, settings: dict[str, Any], seed: int | None) -> int:
    """Return the folder's seed, after checking that it holds fits of these same settings."""
    path = folder / "settings.json"
    old = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    settings["random_seed"] = (
        old.get("random_seed", np.random.SeedSequence().entropy) if seed is None else int(seed)
    )
    if not old:
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(path, json.dumps(settings, indent=1).encode())
    elif changed := [
        key for key in settings if json.dumps(settings[key]) != json.dumps(old.get(key))
    ]:
        raise ValueError(
            f"{folder} holds fits whose {changed[0]} differ from these: use another folder."
        )
    return settings["random_seed"]


def _written(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options as JSON can hold them."""

    def one(value: Any) -> object:
        try:
            return encode(value)
        except TypeError:
            return type(value).__name__

    return {name: one(options[name]) for name in sorted(options)}


def sample_many(
    series: Mapping[Any, Events],
    model: str | Callable[..., pm.Model] = "gamma_chain",
    *,
    folder: FilePath,
    model_options: Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> ManyFits:
    """Fit a model to each series, and save each fit as it ends.

    Called again with the same folder, it fits only what is missing or whose events have changed.
    A series's draws depend on the seed and its name alone, not on where it ran.

    Parameters
    ----------
    series : dictionary of Events
        As `read_events` gives with `group`.
    model : name, or function from events to a model
        A folder remembers only a function's name, so it does not notice a change to its body.
    folder : path
    model_options : dictionary
        For the model. With `{"priors": panel_fit}`, "additive" takes each series as one more of
        that panel, and only a summary of the fit is sent to the workers.
    client : distributed.Client
        A Dask cluster to run on. Its workers need this package, but not the folder.
    workers : int
        Without a client, the local processes. By default one per core.
    random_seed : int
    progressbar : bool
    **options
        For `sample`. Here 4 chains of 400 draws are the default, after 200 of tuning.
        `method="laplace"` has its own defaults.
    """
    if not isinstance(series, Mapping) or not all(isinstance(e, Events) for e in series.values()):
        raise TypeError("series must be a dictionary of Events, as read_events(..., group=) gives.")
    if {"cores", "mp_ctx"} & set(options):
        raise ValueError("Each series runs on one core: use workers= or client= instead.")
    build = model if callable(model) else ZOO[next(iter(chosen_models(model)))]
    folder = Path(folder).expanduser()
    # A panel's fit may be far too large to send with each series.
    model_options = {k: PanelPrior.from_option(v) or v for k, v in (model_options or {}).items()}
    check_method(method := options.get("method", "exact"))
    options = DEFAULTS | options if method == "exact" else options
    workers = available_cores() if workers is None else checks.positive_integer("workers", workers)
    settings = {
        "models": getattr(build, "__name__", "function"),
        "model_options": _written(model_options),
    }
    seed = _agreed_seed(folder, settings | {"options": _written(options)}, random_seed)
    # Only a warning tells of a quick fit that is poor. The table's figures tell of any other.
    options |= {"cores": 1, "progressbar": False, "compute_convergence_checks": method != "exact"}
    keys = {name: name.item() if isinstance(name, np.generic) else name for name in series}
    paths = {
        n: folder / f"{file_stem(keys[n], packing.fingerprint(e))}.nc" for n, e in series.items()
    }
    rows = {name: row for name, path in paths.items() if (row := _summary(path))}
    waiting, resumed, failures = [name for name in series if name not in rows], len(rows), {}

    def payload(name: object) -> bytes:
        entropy = [seed, int(file_stem(keys[name])[-12:], 16)]
        series_seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        return cloudpickle.dumps(
            (build, series[name], model_options, options | {"random_seed": series_seed})
        )

    jobs = ((name, payload(name)) for name in waiting)
    run: Any = (
        executors.locally(_fit_one, jobs, workers)
        if client is None
        else executors.on_dask(_fit_one, jobs, client)
    )
    try:
        for _ in with_progress(waiting, "Fitting the series", progressbar):
            name, outcome = next(run)
            if isinstance(outcome, BaseException):
                failures[name] = f"{type(outcome).__name__}: {outcome}"
            else:
                write_whole(paths[name], outcome)
                rows[name] = _summary(paths[name]) or {}
    finally:
        run.close()
    names = [name for name in series if name in rows]
    index = pd.Index(names, dtype=object, tupleize_cols=False)
    table = pd.DataFrame(
        [rows[n] for n in names], index, ["events", "r_hat", "ess", "warnings", "file"]
    )
    _report(table, failures, method)
    return ManyFits(folder, table, failures, resumed)


def _report(table: pd.DataFrame, failures: dict[Any, str], method: str) -> None:
    """Warn of the series that failed, did not converge or gave warnings."""
    if failures:
        name, reason = next(iter(failures.items()))
        checks.warn(
            f"{len(failures):,} series failed, as `failures` shows; first {name!r}: {reason}"
        )
    doubtful = int((~((table["r_hat"] <= MAX_RHAT) & (table["ess"] >= MIN_ESS))).sum())
    if doubtful and method == "exact":
        checks.warn(
            f"{doubtful:,} of {len(table):,} fits have an R-hat above {MAX_RHAT} or an ESS below "
            f"{MIN_ESS}, as `table` shows. Fit those again with more draws.",
            ConvergenceWarning,
        )
    if warned := int((table["warnings"] != "").sum()):
        checks.warn(f"{warned:,} of {len(table):,} fits gave warnings, which `table` holds.")
