"""Plot recurrent events: the mean count by group, and each subject's timeline."""

import numpy as np
from matplotlib.axes import Axes

from pymc_intensity import _compat
from pymc_intensity._compat import Result
from pymc_intensity._types import Array
from pymc_intensity.events import Events, Panel, checks
from pymc_intensity.events.storage.exposure import locate, merge_edges, midpoints
from pymc_intensity.events.storage.spells import Spells
from pymc_intensity.events.subjects.conversion import spells_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.plots.axes import axes_or_new, draw_curve, label_time, plain
from pymc_intensity.workflow.plots.panels import short_name
from pymc_intensity.workflow.summaries.subjects import nelson_aalen

# A covariate with up to so many values makes a group of each, and a number with more is halved.
MOST_GROUPS = 6
# A curve is drawn through so many times, from so many draws. The eye can tell no more.
POINTS = 300
DRAWS = 1000
# Up to so many timelines are named. More names would overlap.
MOST_NAMED = 40


def _groups(spells: Spells, by: str | None) -> dict[str, Array]:
    """Return a mask of the spells for each group, by its label."""
    if by is None:
        return {"all subjects": np.ones(len(spells), bool)}
    names = spells.covariates.names if spells.covariates else []
    if spells.covariates is None or by not in names:
        raise ValueError(
            f"by must be one of the covariates ({', '.join(names) or 'none'}), not {by!r}."
        )
    values, levels = spells.covariates.values[:, names.index(by)], spells.covariates.levels.get(by)
    if len(distinct := np.unique(values)) <= MOST_GROUPS:
        return {f"{by} = {levels[int(x)] if levels else f'{x:g}'}": values == x for x in distinct}
    if levels:
        raise ValueError(
            f"{by} has {len(distinct)} categories, and a plot has room for {MOST_GROUPS}."
        )
    middle = min(float(np.quantile(values, 0.5, method="lower")), distinct[-2])
    return {f"{by} ≤ {middle:g}": values <= middle, f"{by} > {middle:g}": values > middle}


def usual_grouping(fit: Fit) -> str | None:
    """Return the model's first covariate that has few enough values to make groups of."""
    table = fit.subject_rates().spells.covariates
    for name, values in zip(table.names, table.values.T, strict=True) if table else ():
        if fit.uses(name) and len(np.unique(values)) <= MOST_GROUPS:
            return name
    return None


def _mean_counts(fit: Fit, chosen: Array) -> tuple[Array, Array]:
    """Return some times, and by draw the mean count up to them of the `chosen` spells at risk."""
    subjects = fit.subject_rates()
    spells, rows = subjects.spells, np.flatnonzero(chosen)
    times = np.linspace(spells.starts[rows].min(), spells.stops[rows].max(), POINTS)
    edges = merge_edges(times, spells.edges, tolerance=0.0)
    pieces, masses = locate(spells.edges, midpoints(edges)), subjects.baseline.integrator((edges,))
    amounts = spells.amounts * chosen
    at_risk = spells.summed(amounts)
    at_risk = np.where(at_risk > 1e-9 * amounts[rows].min(), at_risk, np.inf)

    def counts(draws: Draws) -> Array:
        risks = amounts * np.exp(subjects.log_risks(draws, np.arange(len(spells))))
        mean_risks = np.array([spells.summed(row) for row in risks]) / at_risk
        running = np.pad(np.cumsum(masses(draws) * mean_risks[:, pieces], axis=1), [(0, 0), (1, 0)])
        return running[:, edges.searchsorted(times)]

    return times, fit.map(counts, 2 * len(spells) + 3 * len(edges), most=DRAWS)


def plot_mean_count(
    idata: Result, by: str | None = None, *, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot a `recurrent` fit's mean count of events per subject against time; return the axes.

    The thin steps are the Nelson–Aalen estimate, which needs no model. The curve is that of new
    subjects with the covariates of those who were at risk at each time. If it rises above the
    steps, the subjects with many events have left the study early.

    Parameters
    ----------
    idata : result of `sample`
    by : name of a covariate
        Each of its values makes a group. A number with more than six is split at its median.
    prob : float
        The probability within each band.
    ax : matplotlib axes
    """
    fit = Fit.of(idata)
    spells = fit.subject_rates("plot_mean_count").spells
    groups, axis, ax = _groups(spells, by), spells.axis, axes_or_new(ax)
    for k, (label, chosen) in enumerate(groups.items()):
        times, counts = _mean_counts(fit, chosen)
        draw_curve(ax, axis.stamps(times), counts, prob, label, f"C{k}")
        events, steps = nelson_aalen(spells, chosen)
        x, y = np.concatenate([times[:1], events, times[-1:]]), np.append(0, steps)
        ax.step(axis.stamps(x), np.append(y, y[-1]), f"C{k}", where="post", linewidth=0.8)
    (key,) = ax.step([], [], "0.3", linewidth=0.8, label="Nelson–Aalen")
    curves = [
        line for line in ax.lines if line is not key and not str(line.get_label()).startswith("_")
    ]
    ax.legend(handles=[*curves, key], frameon=False, fontsize="small", loc="upper left")
    label_time(ax, axis)
    per = "subject and unit of exposure" if axis.exposed else "subject"
    ax.set_ylabel(f"events per {per}, with a {prob:.0%} band")
    ax.set_ylim(bottom=0)
    return ax


def plot_timelines(
    subjects: Panel | Events | Result,
    by: str | None = None,
    *,
    most: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """Plot a line for each subject's time at risk, with a dot at each event; return the axes.

    Parameters
    ----------
    subjects : Panel, Events with replicates, or a result of `recurrent`
    by : name of a covariate
        It colours the spells, and the subjects are sorted by its value at their entry.
    most : int
        With more subjects than this, an even sample of them is shown.
    ax : matplotlib axes
    """
    data = Fit.of(subjects).events if _compat.is_result(subjects) else subjects
    spells = spells_of(data) if isinstance(data, Events | Panel) else None
    if spells is None:
        raise ValueError(
            "plot_timelines needs the times of subjects, as Panel.from_spells gives them."
        )
    groups, axis, total = _groups(spells, by), spells.axis, len(spells.names)
    group_of_spell = np.argmax(list(groups.values()), axis=0)
    order = np.lexsort((-spells.stops[spells.last_spells], group_of_spell[spells.bounds[:-1]]))
    size = min(total, checks.positive_integer("most", most))
    shown, rows = order[np.linspace(0, total - 1, size).round().astype(int)], np.full(total, -1)
    rows[shown] = np.arange(size)
    ax, is_few = axes_or_new(ax, (8, float(np.clip(1.5 + 0.16 * size, 3, 7)))), size <= MOST_NAMED
    for k, (label, chosen) in enumerate(groups.items()):
        drawn = chosen & (rows[spells.subjects] >= 0)
        ends = axis.stamps(spells.starts[drawn]), axis.stamps(spells.stops[drawn])
        ax.hlines(
            rows[spells.subjects[drawn]],
            *ends,
            f"C{k}",
            linewidth=1.2,
            alpha=0.7,
            label=plain(label),
        )
    events = rows[spells.event_subjects] >= 0
    x, y = axis.stamps(spells.event_times[events]), rows[spells.event_subjects[events]]
    ax.plot(x, y, ".", color="0.1", markersize=5 if is_few else 3, label="event", clip_on=False)
    names = [short_name(name) for name in spells.names[shown]] if is_few else []
    ax.set_yticks(np.arange(len(names)), names, fontsize="small")
    ax.set_ylim(size, -1)
    ax.set_ylabel(f"{total:,} subjects" if size == total else f"{size:,} of the {total:,} subjects")
    label_time(ax, axis)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
