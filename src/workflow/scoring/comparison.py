"""Rank fits by their scores, and stack them into an ensemble.

The ensemble's weights w maximise Σᵢ log Σₖ wₖ pₖ(yᵢ | y₋ᵢ), which is stacking (Yao et al., 2018),
with a slight Dirichlet pull toward equal weights.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Seed
from pymc_intensity.events.storage import packing
from pymc_intensity.models.builder import Description
from pymc_intensity.models.composite import member_name
from pymc_intensity.models.ensemble import Ensemble
from pymc_intensity.workflow.checks.diagnostics import APPROXIMATE, approximation, diagnostics
from pymc_intensity.workflow.description import OTHERS, attach, describe
from pymc_intensity.workflow.fit import Fit, by_chain_and_draw
from pymc_intensity.workflow.fitting.sets import SET, fits_by_set
from pymc_intensity.workflow.progress import with_progress
from pymc_intensity.workflow.scoring import scores
from pymc_intensity.workflow.scoring.forward import forward
from pymc_intensity.workflow.scoring.importance import Scored
from pymc_intensity.workflow.scoring.panel_scores import is_of_panel, score_panels
from pymc_intensity.workflow.scoring.scores import REFITS, cell_terms

# The stack's pull toward equal weights, in cells' worth for each member. A judgement: plain
# stacking chases the noise among nearly equal fits.
CAUTION = 0.3


def comparable(fits: Mapping[str, Result]) -> dict[str, Fit]:
    """Read the fits, and refuse them unless they have the same events and cells."""
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dictionary of results, such as {'chain': idata, ...}.")
    read = {name: Fit.of(idata) for name, idata in fits.items()}
    (first, reference), *others = read.items()
    for name, fit in others:
        if difference := _difference(reference, fit):
            raise ValueError(
                f"{first!r} and {name!r} cannot be compared: they differ in their {difference}."
            )
    return read


def _difference(first: Fit, second: Fit) -> str | None:
    """Return what keeps two fits' scores from being comparable, or None."""
    if first.curve.by_subject != second.curve.by_subject:
        return "cells, which are subjects in only one of them"
    if first.spells and second.spells and not first.spells.has_events_of(second.spells):
        return "subjects, or in the order of those"
    ours, theirs = fits_by_set(first), fits_by_set(second)
    if len(ours) != len(theirs):
        return f"sets of events ({len(ours)} and {len(theirs)}); select gives a result for one set"
    for (name, one), other in zip(ours.items(), theirs.values(), strict=True):
        if difference := packing.difference(one.events, other.events):
            where = f" in the set {name!r}; both must observe the same sets in the same order"
            return difference + where * (len(ours) > 1)
    cells = (cell_terms(fit)["cell"].drop_vars(SET, errors="ignore") for fit in (first, second))
    return None if xr.DataArray.equals(*cells) else "cells"


def score_all(
    fits: Mapping[str, Fit],
    refits: int,
    seconds: float | None,
    folds: int | None = None,
    known: Mapping[str, Scored] | None = None,
) -> dict[str, Scored]:
    """Score the fits by LOO, or all by their forward scores if any is self-exciting."""

    def score(fit: Fit, label: str) -> Scored:
        if folds is not None:
            return scores.by_folds(fit, folds, label)
        if any(fit.curve.looks_back for fit in fits.values()):
            return forward(fit, refits, label)
        return scores.leave_one_out(fit, refits, seconds, label)

    scored = {
        n: (known or {}).get(n) or score(fits[n], str(n))
        for n in with_progress(list(fits), "Scoring the fits")
    }
    scores.warn_if_unreliable(scored)
    return scored


def table_of(scored: Mapping[str, Scored]) -> pd.DataFrame:
    """Return ArviZ's comparison of these scores, with the counts of refitted and unreliable
    cells.
    """
    # Stacking exponentiates the cells' terms, which overflows when cells hold many events.
    best = np.max([score.pointwise for score in scored.values()], axis=0)
    table = _compat.compare_elpds({name: score.elpd for name, score in scored.items()}, best)
    rows = [scored[name] for name in table.index]
    table = table.assign(
        refitted=[r.refitted for r in rows], unreliable=[r.unreliable for r in rows]
    )
    return table.assign(score="forward") if rows[0].parts == "stretches" else table


def compare(
    fits: Mapping[str, Result],
    *,
    refits: int = REFITS,
    seconds: float | None = None,
    folds: int | None = None,
) -> pd.DataFrame:
    """Compare fits by `loo` in ArviZ's table, best first, with stacking weights.

    Two more columns count the cells that were `refitted`, and those still `unreliable`. If any fit
    is self-exciting, all are ranked by `forward_score`, and a column `score` says so.

    Parameters
    ----------
    fits : dictionary of results
        They must share their events, cells and unit. Beside the fit of a panel, an entry may be a
        dictionary with a separate fit for each series, such as `sample_many` returns.
    refits, seconds
        As for `loo`, for each fit.
    folds : int
        Score by `kfold` instead.
    """
    if not (isinstance(fits, Mapping) and any(map(is_of_panel, fits.values()))):
        return table_of(score_all(comparable(fits), refits, seconds, folds))
    if folds is not None:
        raise ValueError("A panel is not refitted, so it has no folds. Use backtest instead.")
    scored = score_panels(fits)
    scores.warn_if_unreliable(scored)
    return table_of(scored)


def stacking_weights(pointwise: np.ndarray, caution: float = CAUTION) -> np.ndarray:
    """Return the stacking weights for scores by (member, cell), found by the EM algorithm."""
    densities, weights = np.exp(pointwise - pointwise.max(axis=0)), np.ones(len(pointwise))
    for _ in range(5000):
        old, weights = weights, weights * (densities @ (1 / (weights @ densities))) + caution
        weights = weights / weights.sum()
        if np.abs(weights - old).max() < 1e-7:
            break
    return weights


def stack(
    fits: Mapping[str, Result],
    *,
    weights: Mapping[str, float] | None = None,
    refits: int = REFITS,
    seconds: float | None = None,
    random_seed: Seed = 0,
) -> Result:
    """Return the fits' ensemble as one result, in which each draw is a member's, chosen by weight.

    If a member is self-exciting, the `forward_score` takes the place of LOO.
    `check` and `diagnostics` report the members' divergences, cautions and failures to converge.

    Parameters
    ----------
    fits : dictionary of results
    weights : dictionary of numbers
        By default those under which the mixture has the best LOO score, pulled slightly toward
        equal. The result keeps them in `constant_data["weight"]`.
    refits, seconds
        As for `loo`.
    random_seed : int or numpy.random.Generator
        For the choice of members.
    """
    read = comparable(fits)
    return stacked(read, score_all(read, refits, seconds), weights, random_seed)


def stacked(
    fits: Mapping[str, Fit],
    scored: Mapping[str, Scored],
    weights: Mapping[str, float] | None,
    seed: Seed,
) -> Result:
    """Build the ensemble of fits that are already scored."""
    pointwise = np.array([scored[name].pointwise for name in fits])
    if weights is None:
        shares = stacking_weights(pointwise)
    else:
        shares = np.array([dict(weights).get(name, np.nan) for name in fits], dtype=float)
        if not (shares >= 0).all() or not shares.any():
            raise ValueError(f"weights must give each of {list(fits)} a number of at least 0.")
    shares, rng = shares / shares.sum(), np.random.default_rng(seed)
    sizes = {dim: min(fit.samples.sizes[dim] for fit in fits.values()) for dim in ("chain", "draw")}
    total = sizes["chain"] * sizes["draw"]
    chosen = rng.permutation(shares.cumsum().searchsorted((np.arange(total) + 0.5) / total))
    used, member = np.unique(chosen, return_inverse=True)
    members, member = [list(fits.values())[k] for k in used], member.reshape(*sizes.values())
    index = {dim: np.arange(size) for dim, size in sizes.items()}

    def cut(array: xr.DataArray) -> xr.DataArray:
        return array.isel(index).assign_coords(index).transpose(*index, ...)

    def mixed(arrays: list[xr.DataArray]) -> xr.DataArray:
        out = cut(arrays[0])
        for k, array in enumerate(arrays[1:], 1):
            out.values[member == k] = cut(array).values[member == k]
        return out

    posterior = {"member": xr.DataArray(member, index, tuple(index))}
    posterior["intensity"] = mixed([fit.samples["intensity"] for fit in members])
    sets = [list(fits_by_set(fit).values()) for fit in members]
    for k, fit in enumerate(members):
        for name in (name for one_set in sets[k] for name in one_set.curve.variables):
            array = cut(fit.samples[name])
            posterior[member_name(k, name)] = array.rename(
                {d: member_name(k, str(d)) for d in array.dims[2:]}
            )
    pareto_k = np.fmax.reduce(
        [scored[name].elpd.pareto_k for name, s in zip(fits, shares, strict=True) if s > 0.05],
        axis=0,
    )
    names, tables = [str(name) for name in fits], [diagnostics(fit.result) for fit in members]
    # A member with too few different draws to judge has no effective ones.
    figures = [
        (names[k], float(table["r_hat"].max()), float(np.nan_to_num(table["ess_bulk"].min())))
        for k, table in zip(used, tables, strict=True)
    ]
    mixture = logsumexp(pointwise, 0, shares[:, None])
    curve = Ensemble([fit.curve for fit in members], mixture, pareto_k, figures)
    diverging = xr.DataArray(np.zeros(member.shape, bool), index, tuple(index))
    for fit in members:
        stats = _compat.get_group(fit.result, "sample_stats")
        if stats is not None and "diverging" in stats:
            diverging |= cut(by_chain_and_draw(stats)["diverging"]).values.astype(bool)
    settings: dict[str, Any] = {"members": [names[k] for k in used]}
    if len(sets[0]) > 1:
        settings["observed"] = next(iter(fits_by_set(members[0])))
    described = describe(Description("stack", members[0].events, curve, settings, {}, []), False)
    result = _compat.make_result(
        {
            "posterior": xr.Dataset(posterior),
            "log_likelihood": mixed(list(map(cell_terms, members))).to_dataset(name="events"),
            "observed_data": _compat.get_group(members[0].result, "observed_data"),
            "sample_stats": diverging.to_dataset(name="diverging"),
        }
    )
    attach(result, described.assign(weight=xr.DataArray(shares, {"fit": names})))
    start = len(members[0].events.record.cells)
    for j, name in enumerate(list(fits_by_set(members[0]))[1:], 1):
        events = sets[0][j].events
        cells = slice(start, start := start + len(events.record.cells))
        curve = Ensemble(
            [of_member[j].curve for of_member in sets], mixture[cells], pareto_k[cells], figures
        )
        other = Description("stack", events, curve, settings | {"observed": name}, {}, [])
        _compat.set_group(result, f"{OTHERS}{j - 1}", describe(other, False))
    if quick := [
        names[k] for k, fit in zip(used, members, strict=True) if approximation(fit.result)
    ]:
        result.attrs[APPROXIMATE] = f"This stack is approximate, as its member {quick[0]} is."
    return result
