"""Find the default number of bins in the data.

The papers' rules follow the number of events alone. They are kept unless a quick fit shows that
other bins are clearly better, as they are for a narrow peak or a sharp step.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models import pilots
from pymc_intensity.models.binned.bins import even_edges

# Bins that are nearly all empty show nothing more, so there are at most this many to an event.
MOST_BINS_PER_EVENT = 4
# Akaike's score is averaged over numbers of bins within about this share of each other.
SMOOTHING = 0.2
# The best of some 200 numbers beats its neighbours by several units through luck alone. With less
# than this lead, taking it made the fits of smooth curves worse.
LEAD_OF_A_SINGLE_NUMBER = 10.0


def bins_for_a_smooth_prior(record: Record, usual: int, most: int, dispersion: float) -> int:
    """Return the `usual` number of bins, or the fewest that a random walk's evidence calls for.

    The candidates double up to `most`. The histogram's own choice comes last, so it is taken only
    if it beats them all, as it does where its edges meet a step that theirs miss.
    """
    most = min(most, MOST_BINS_PER_EVENT * record.n_events)
    doubling = 2 ** np.arange(6, 12)
    numbers = {*doubling[(doubling >= 1.5 * usual) & (doubling <= most)].tolist()}
    if record.counts is not None:  # rather than bins of one interval here and two there
        intervals = len(record.counts)
        numbers = {intervals if 2 * number >= intervals else number for number in numbers}
        numbers = {number for number in numbers if number <= 2 * most}
    candidates = [usual, *sorted(number for number in numbers if number > usual)]
    if (aligned := bins_for_a_histogram(record, usual, most, dispersion)) > usual:
        candidates.append(aligned)
    if len(candidates) == 1:
        return usual
    evidences = [
        pilots.random_walk_evidence(
            pilots.BinnedCounts.of(record, even_edges(record, number), dispersion)
        )
        for number in candidates
    ]
    return candidates[pilots.first_good_enough(evidences)]


def bins_for_a_histogram(record: Record, usual: int, most: int, dispersion: float) -> int:
    """Return the `usual` number of independent bins, unless Akaike's criterion prefers another.

    Its average over nearby numbers finds the bins' width. One number is taken for its own score
    only if that is far ahead, as where its edges meet a step. The marginal likelihood would take
    too few bins for prediction, since it charges each for the whole width of its prior.
    """
    most = min(most, record.n_events, len(record.cells))
    numbers = np.union1d(numbers_to_try(most), [usual])
    scores = _akaike_scores(record, numbers, dispersion)
    weights = np.exp(-((np.log(numbers[:, None] / numbers) / SMOOTHING) ** 2) / 2)
    averages, chosen = weights @ scores / weights.sum(axis=1), int(numbers.searchsorted(usual))
    if averages[chosen] < averages.max() - pilots.CLEAR_GAIN:
        chosen = int(np.argmax(averages >= averages.max() - 1))
    if scores[chosen] < scores.max() - LEAD_OF_A_SINGLE_NUMBER:
        chosen = pilots.first_good_enough(scores)
    return int(numbers[chosen])


def numbers_to_try(most: int) -> Array:
    """Return all numbers of bins to 100, and then steps of about 3% up to `most`."""
    most = max(most, 1)
    larger = np.geomspace(min(most, 100), most, 100).round().astype(int)
    return np.union1d(np.arange(1, min(most, 100) + 1), larger)


def _akaike_scores(record: Record, numbers: Array, dispersion: float) -> Array:
    """Return for each number of bins the log-likelihood less the effective number of parameters.

    Each bin's rate is its posterior mean under the default prior, which weighs one event. The
    events are counted once for all partitions together.
    """
    partitions = [
        np.linspace(0, record.length, number + 1)
        if record.breaks is None or number < len(record.breaks) - 1
        else record.breaks
        for number in numbers
    ]
    edges = record.nearest_breaks(np.concatenate(partitions))
    grid, places = np.unique(edges, return_inverse=True)
    fine = pilots.BinnedCounts.of(record, grid, dispersion)
    owners = np.repeat(np.arange(len(numbers)), [len(partition) for partition in partitions])
    is_bin = np.diff(owners) == 0
    counts, means = (
        np.diff(np.append(0, np.cumsum(amounts))[places])[is_bin]
        for amounts in (fine.counts, fine.means)
    )
    ratios = (counts + 1) / (means + 1)
    terms = counts * np.log(ratios) - means * ratios - means / (means + 1)
    return np.bincount(owners[1:][is_bin], terms)
