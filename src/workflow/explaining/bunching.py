"""In sentences, how events bunch beyond their rate: shared times, triggering, overdispersion."""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.negative_binomial import draw_counts
from pymc_intensity.events.describe import per_unit
from pymc_intensity.models.curve_roles import Triggering
from pymc_intensity.models.log_linear.cycles import finest_time
from pymc_intensity.workflow import words
from pymc_intensity.workflow.explaining.claims import Claim, Statement, share
from pymc_intensity.workflow.fit import Fit
from pymc_intensity.workflow.summaries.pieces import Pieces

DRAWS, FEWEST_PAIRS, NOTABLE = 100, 10, 1.2
MOST_REPLICATED, REPLICATIONS = 600_000, (50, 500)  # counts; and the fewest and most draws


def of_shared_times(fit: Fit) -> list[Statement]:
    events = fit.events
    distinct = len(np.unique(events.record.tallies[0]))
    sentence = f"The {events.n_events:,} events have only {distinct:,} different times."
    advice = (
        "If rows that share a time are one event, count each once by reading with repeated='once'."
    )
    return [Statement("ties", sentence, [Claim.counted(distinct)]), Statement("ties", advice)]


def _of_short_gaps(fit: Fit, delay: float) -> list[Statement]:
    """What the raw times show of triggering, if they are of one series."""
    events, record = fit.events, fit.events.record
    if events._replicates or record.exposure.values.max() > 1 or events.axis.exposed:
        return []
    assert record.points is not None
    reach, text = words.rounded_duration(events.axis, max(delay, 2.5 * finest_time(events)))
    gaps = np.diff(record.points[:, 0])
    claim = share(np.sum(gaps <= reach * (1 + 1e-9) + record.tolerance[0]), len(gaps))
    by_chance = -np.expm1(-reach * record.mean_rate)
    sentence = (
        f"{claim.percent} of the events come within {text} of the one before, where a constant "
        f"rate would give {words.number(100 * by_chance, 2)}%."
    )
    return [Statement("triggering", sentence, [claim])] if claim.lower > NOTABLE * by_chance else []


def of_triggering(fit: Fit, curve: Triggering) -> list[Statement]:
    draws, axis, length = fit.draws(DRAWS), fit.events.axis, fit.events.record.length
    lags = length * np.geomspace(1e-12, 1, 600)
    children = curve.children(draws, lags)
    delay = float(np.median(lags[np.argmax(children >= children[:, -1:] / 2, axis=1)]))
    triggered = Claim.modelled(curve.triggered()(draws).mean(axis=1))
    branching = Claim.modelled(curve.branching(fit.draws()))
    masses = curve.background.integrals(fit.draws(4 * DRAWS), (np.array([0, length]),))
    background = Claim.modelled(masses[:, 0] / length)
    sentences = {
        f"By the model, earlier events trigger {triggered.percent} of the events.": triggered,
        f"Each causes {branching.text()} others on average, half of them within "
        f"{words.duration(axis, delay)}.": branching,
        "The background rate, of the events that nothing triggered, averages "
        f"{background.text(f' {per_unit(axis)}')}.": background,
    }
    modelled = [Statement("triggering", text, [claim]) for text, claim in sentences.items()]
    return [*_of_short_gaps(fit, delay), *modelled]


def of_overdispersion(fit: Fit, pieces: Pieces, cycles: set[str]) -> list[Statement]:
    """Σ (a − b)² over Σ (a + b), for pairs of counts at the same point of the day and the week."""
    axis, record = fit.events.axis, fit.events.record
    pieces = (
        Pieces(fit.events, record.breaks)
        if record.is_counts and record.breaks is not None
        else pieces
    )
    width = float(np.median(np.diff(pieces.edges)))
    apart = [
        name for name in ("week", "day") if name in cycles and axis.span(name, name) > 1.5 * width
    ]
    lag = round(axis.span("lag", apart[0]) / width) if apart else 1
    early, late = pieces.exposure[:-lag], pieces.exposure[lag:]
    paired = early * late > 0
    if paired.sum() < FEWEST_PAIRS:
        return []
    odds = np.sqrt(late[paired] / early[paired])

    def statistic(counts: Array) -> Array:
        a, b = counts[..., :-lag][..., paired], counts[..., lag:][..., paired]
        return np.sum((a * odds - b / odds) ** 2, axis=-1) / np.maximum(np.sum(a + b, axis=-1), 1)

    observed = float(statistic(pieces.counts))
    if observed < NOTABLE:
        return []
    most = int(np.clip(MOST_REPLICATED // len(pieces), *REPLICATIONS))
    expected = pieces.expected(fit, most=most)
    overdispersion = fit.curve.overdispersion(fit.draws(most)) if record.is_counts else None
    replicated = draw_counts(np.random.default_rng(0), expected.clip(1e-12), overdispersion)
    error = 1.96 * (3 / paired.sum()) ** 0.5  # each count is in two pairs
    claim = Claim.checked(statistic(replicated), observed, observed * np.exp([-error, error]))
    subject = f"Counts a {apart[0]} apart" if apart else "Neighbouring counts"
    if not record.is_counts:
        subject += f", each over {words.duration(axis, width)},"
    sentence = (
        f"{subject} differ {claim.text(' times')} as much, in variance, as those of independent "
        "events would."
    )
    return [Statement("overdispersion", sentence, [claim])]
