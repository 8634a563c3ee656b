"""How finely a rate must be integrated, and whether it is one."""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.own_rate.curve import Panels, applied
from pymc_intensity.models.own_rate.rate import OwnRate

# Errors in the log-likelihood: of one piece in a quarter of the draws, and of all in half of them.
PIECE_ERROR, WHOLE_ERROR = 1e-3, 0.03
ROUNDS, MOST_BY_HALVING, MOST_ADDED = 16, 4096, 4096
MOST_EVENTS = 2000  # at which the interpolation is tried


def errors(rate: OwnRate, panels: Panels, record: Record, draws: Draws) -> Array:
    """By (draw, piece), the error in the log-likelihood, had the draw the events' own total.

    That of the integral shows against a rule twice as fine. A peak that both rules miss shows at
    the events. Draws whose rate overflows are left out.
    """
    finer = panels.split(2)
    events = record.tallies[0] if record.breaks is None else np.zeros((0, record.ndim))
    stride = len(events) // MOST_EVENTS + 1
    parts = panels.rule.nodes, finer.rule.nodes, events[::stride]
    values = np.split(rate.values(np.vstack(parts), draws), np.cumsum(list(map(len, parts[:2]))), 1)

    def by_piece(amounts: Array, points: Array) -> Array:
        boxes = panels.box_of(points)
        return np.array([np.bincount(boxes, row, panels.size) for row in amounts])

    def integrals(own: Panels, rates: Array) -> Array:
        weights = own.rule.weights * own.exposure(record)
        return by_piece(np.where(weights > 0, rates, 0) * weights, own.rule.nodes)

    with np.errstate(all="ignore"):
        coarse, fine = integrals(panels, values[0]), integrals(finer, values[1])
        totals = np.maximum(coarse, fine).sum(axis=1, keepdims=True)
        exact, guessed = (
            values[2],
            applied(panels.interpolation(parts[2]))(np.nan_to_num(values[0])),
        )
        # Where a draw has next to no rate, it is far from the posterior, and its error no matter.
        least = 1e-3 * totals * record.mean_rate / max(record.n_events, 1)
        missed = (exact - guessed) / np.maximum(np.maximum(exact, guessed), least)
        found = (coarse - fine) / totals * max(record.n_events, 1)
        found = found + np.sqrt(stride) * by_piece(missed, parts[2])
    return found[np.isfinite(found).all(axis=1)]


def whole_error(by_piece: Array) -> float:
    """That of a usual draw."""
    return float(np.median(np.abs(by_piece.sum(axis=1)))) if len(by_piece) else 0.0


def refined(rate: OwnRate, panels: Panels, record: Record, draws: Draws) -> Panels:
    """Finer where most draws need it, as at a known jump; and all over if each does somewhere."""
    most = panels.size + MOST_ADDED
    for _ in range(ROUNDS):
        found = errors(rate, panels, record, draws)
        if not len(found):
            break
        rough = np.quantile(np.abs(found), 0.75, axis=0) > PIECE_ERROR
        rough = rough & _can_be_split(panels) if record.ndim == 1 else np.zeros(1, bool)
        if rough.any() and panels.size + 3 * rough.sum() <= most:
            panels = panels.split(np.where(rough, 4, 1))
        elif whole_error(found) > WHOLE_ERROR and panels.size * 2**record.ndim <= MOST_BY_HALVING:
            panels = panels.split(2)
        else:
            break
    return panels


def _can_be_split(panels: Panels) -> Array:
    return np.diff(panels.edges[0]) > 1000 * panels.tolerance[0]


def without_negative_rates(rate: OwnRate, points: Array, draws: Draws) -> Draws:
    """The draws but those with a negative rate, which a potential may be there to rule out."""
    negative = (rate.values(points, draws)[1:] < 0).any(axis=1)
    kept = np.append(True, ~negative)  # the starting point must be a rate in any case
    return {name: values[kept] for name, values in draws.items()}


def refuse_unless_a_rate(rate: OwnRate, points: Array, n_events: int, draws: Draws) -> None:
    """The last `n_events` of the points hold events. The first draw is the starting point."""
    values = rate.values(points, draws)
    start, at_events = values[0], np.arange(len(points)) >= len(points) - n_events
    for bad, fault in [
        (~np.isfinite(start), "is not finite"),
        (start < 0, "is negative"),
        ((start == 0) & at_events, "is zero where an event lies"),
    ]:
        if bad.any():
            raise ValueError(
                f"At the model's starting point the rate {fault}: it is {start[bad][0]:.3g} at "
                f"{rate.place(points[bad][0])}. Change the function, or the variables' initval."
            )
    if (negative := values[1:] < 0).any():
        draw, point = np.argwhere(negative)[0]
        raise ValueError(
            f"The rate goes negative in {negative.any(axis=1).sum()} of {len(negative)} draws from "
            f"its priors; in the first it is {values[1 + draw, point]:.3g} at "
            f"{rate.place(points[point])}. Keep it positive, with such priors or with pt.exp."
        )
