"""This module summarises a panel in words, for its text and its HTML table."""

from collections.abc import Mapping
from typing import Any

from pymc_intensity._types import Array
from pymc_intensity.events.describe import per_unit, plural
from pymc_intensity.events.events import Events
from pymc_intensity.events.panels.common_axis import covariate_names

# A panel's summary lists this many names, which keeps it short.
MOST_NAMES_SHOWN = 5


def describe_panel(
    series: Mapping[Any, Events], total: Events, breaks: Array | None
) -> tuple[str, dict[str, str]]:
    """Return a title, and facts about the series by their headings."""
    names, sizes = list(map(str, series)), [events.n_events for events in series.values()]
    more = f" and {len(names) - MOST_NAMES_SHOWN:,} more" if len(names) > MOST_NAMES_SHOWN else ""
    rows = {"series": ", ".join(names[:MOST_NAMES_SHOWN]) + more, "window": total.axis.window_text}
    if breaks is not None:
        rows["intervals"] = f"{len(breaks) - 1:,}"
    rows["events"] = f"{min(sizes):,} to {max(sizes):,} in a series"
    if covariates := covariate_names(next(iter(series.values()))):
        rows["covariates"] = ", ".join(covariates)
    rate = total.record.mean_rate if sum(sizes) else 0
    of_what = "in a series" if total.ndim == 1 else "in all"
    rows["mean rate"] = f"{rate:.4g} {per_unit(total.axis)} {of_what}"
    return f"Panel: {plural(sum(sizes), 'event')} in {len(names):,} series", rows
