"""Find the default number of an Erlang mixture's components in the data.

At time t a component's variance is t·θ, and J components reach to about J·θ. So a feature that is
half as wide needs four times as many of them.
"""

import numpy as np
from scipy.special import gammainc

from pymc_intensity.events.storage.record import Record
from pymc_intensity.models import pilots

# A fit with this many takes about a minute on 2,600 events, and its time grows faster than they do.
MOST_BY_DEFAULT = 400
# For a curve that is part of another model, whose other parts follow the detail.
MOST_FOR_A_PEAK = 200
# With fewer events, their quartiles say too little about a peak's width.
FEWEST_EVENTS_FOR_A_PEAK = 50
# Four of these bins span one standard deviation of the finest components.
PILOT_BINS = 160
# The window's width over that of the narrowest bin. More components cannot serve a pole at the
# window's start without making the rest of the curve noisier.
FINEST_DETAIL = 200
# EM's gains after this many rounds come from fitting the noise.
EM_ROUNDS = 100


def components_for_a_peak(record: Record, usual: int) -> int:
    """Return the `usual` number of components, or as many as the bulk of the events needs.

    Where the bulk is narrower than a component, θ would shrink until the mixture ends at the peak,
    and leave the later events to one component's tail.
    """
    if record.n_events < FEWEST_EVENTS_FOR_A_PEAK:
        return usual
    lower, median, upper, last = record.quantiles(np.array([0.25, 0.5, 0.75, 1]))
    if upper == lower:  # one interval holds the bulk, and says nothing of its width
        return usual
    needed = median * last / ((upper - lower) / 1.35) ** 2
    return int(min(1.5 * needed, MOST_FOR_A_PEAK)) if needed > usual else usual


def components_by_pilot(record: Record, usual: int, dispersion: float) -> int:
    """Return the `usual` number of components, or the fewest that quick fits call for."""
    # The components widen as √t, and so do the bins, down to the finest detail that is sought.
    shares = np.round(np.linspace(0, 1, PILOT_BINS + 1) ** 2 * FINEST_DETAIL) / FINEST_DETAIL
    edges = record.snap(record.length * shares)
    data = pilots.BinnedCounts.of(record, edges, dispersion)
    larger = [size for size in (140, 200, 280, MOST_BY_DEFAULT) if size > usual]
    scores = [_penalised_fit(data, size) for size in (usual, MOST_BY_DEFAULT)]
    if pilots.first_good_enough(scores) == 0:
        return usual
    scores[1:1] = [_penalised_fit(data, size) for size in larger[:-1]]
    return [usual, *larger][pilots.first_good_enough(scores)]


def _penalised_fit(data: pilots.BinnedCounts, size: int) -> float:
    """Return the log-likelihood of the best mixture of this size, less its degrees of freedom.

    The weights are found by EM. About √J of the components can be told apart.
    """
    is_observed, widths = data.means > 0, np.diff(data.edges)
    scale = data.edges[-1] / (size - 2 * np.sqrt(size))  # so that the far end does not sag
    below = gammainc(np.arange(1, size + 1), data.edges[:, None] / scale)
    basis = (np.diff(below, axis=0) * (data.means / widths)[:, None])[is_observed] * scale + 1e-200
    counts, totals, weights = data.counts[is_observed], basis.sum(axis=0), np.ones(size)
    for _ in range(EM_ROUNDS):
        weights = np.maximum(weights * ((counts / (basis @ weights)) @ basis) / totals, 1e-50)
    expected = basis @ weights
    return float(
        counts @ np.log(expected / data.means[is_observed]) - expected.sum() - np.sqrt(size)
    )
