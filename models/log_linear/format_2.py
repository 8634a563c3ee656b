"""Read the additive model's curves as format 2 saved them, with one kind for time and one for maps.

That format looked all effects up in one table, and kept the noise or the field outside the terms.
"""

from typing import Any

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.models.curve import FORMER_KINDS, Curve
from pymc_intensity.models.log_linear.curve import LogLinear
from pymc_intensity.models.log_linear.log_rate import LogRate
from pymc_intensity.models.log_linear.mesh import Mesh, Pixels, Steps
from pymc_intensity.models.log_linear.term import TERMS, Effect, Entries, Process, Term
from pymc_intensity.models.log_linear.terms.field import Field
from pymc_intensity.models.log_linear.terms.noise import Noise

# The fields of terms that have had another name since format 3.
RENAMED = {"owners": "factors"}


def _in_time(arrays: dict[str, Array], fields: dict[str, Any]) -> Curve:
    edges, knots, tolerance = arrays["edges"], arrays["knots"], np.array([fields["tolerance"]])
    mesh = Steps((edges,), tolerance, arrays["rule"], fields["width"], fields["origin"])
    noise = Noise("noise", knots, len(knots) == len(edges)) if len(knots) else None
    return _curve(arrays, fields, mesh, noise, "overdispersion" in fields["names"])


def _in_the_plane(arrays: dict[str, Array], fields: dict[str, Any]) -> Curve:
    mesh = Pixels((arrays["edges_x"], arrays["edges_y"]), arrays["tolerance"])
    sides = [float(side[-1]) for side in mesh.edges]
    field = Field("trend", fields["bins"], sides) if fields["bins"] else None
    return _curve(arrays, fields, mesh, field, False)


def _curve(
    arrays: dict[str, Array],
    fields: dict[str, Any],
    mesh: Mesh,
    process: Process | None,
    dispersed: bool,
) -> Curve:
    """Build today's curve, by splitting the one table's entries among the terms."""
    terms, entries, first = list[Term](), [], 0
    index, loading = arrays["index"], arrays["loading"]
    for saved in fields["terms"]:
        term_fields = {
            RENAMED.get(name, name): value for name, value in saved.items() if name != "kind"
        }
        term = TERMS[saved["kind"]](**term_fields)
        assert isinstance(term, Effect)
        in_term = (first <= index[:, 0]) & (index[:, 0] < first + len(term.table))
        terms.append(term)
        entries.append(Entries(index[in_term] - first, loading[in_term]))
        first += len(term.table)
    if process is not None:
        terms.append(process)
        entries.append(Entries.one(process.knots_at(mesh.middles), np.ones(len(mesh.middles))))
    names = [{role: f"{term.stem}_{role}" for role in term.carried_on_by} for term in terms]
    log_rate = LogRate(fields["level"], terms, entries, names, fields["fixed"])
    constant_trend, summarise = fields["constant_trend"], fields["summarise"]
    return LogLinear(log_rate, mesh, constant_trend, dispersed, summarise=summarise)


FORMER_KINDS.update(additive=_in_time, additive_surface=_in_the_plane)
