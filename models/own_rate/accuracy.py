"""Refine the quadrature of a user's rate until it is accurate, and check that the rate is valid.

The likelihood needs ∫ λ e. Its error on each piece is estimated against a rule with half the width,
for trial draws of the variables. Pieces are then split, as in adaptive quadrature. The thresholds
are our own judgement.
"""

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.own_rate.curve import Panels, positive_product
from pymc_intensity.models.own_rate.rate import UserRate

# A piece is split if it puts the log-likelihood off by more than this in a quarter of the draws.
PIECE_ERROR = 1e-3
# All pieces are halved if together they put it off by more than this in half of the draws.
WHOLE_ERROR = 0.03
# The most rounds of refinement.
MOST_ROUNDS = 16
# Halving all the pieces may lead to at most so many.
MOST_PIECES_BY_HALVING = 4096
# Splitting single pieces may add at most so many.
MOST_ADDED_PIECES = 4096
# The interpolation is tested at no more than so many events.
MOST_TESTED_EVENTS = 2000


def errors(rate: UserRate, panels: Panels, record: Record, draws: Draws) -> Array:
    """Return the rule's error in the log-likelihood, by (draw, piece).

    Each draw is scaled to expect as many events as there are. The integral's error shows against a
    rule twice as fine, and a peak that both rules miss shows at the events. Draws whose rate
    overflows are left out.
    """
    finer = panels.split(2)
    events = record.tallies[0] if record.breaks is None else np.zeros((0, record.ndim))
    stride = len(events) // MOST_TESTED_EVENTS + 1
    parts = panels.rule.nodes, finer.rule.nodes, events[::stride]
    values = np.split(rate.values(np.vstack(parts), draws), np.cumsum(list(map(len, parts[:2]))), 1)

    def by_piece(amounts: Array, points: Array) -> Array:
        boxes = panels.box_of(points)
        return np.array([np.bincount(boxes, row, panels.size) for row in amounts])

    def integrals(pieces: Panels, rates: Array) -> Array:
        weights = pieces.rule.weights * pieces.exposure(record)
        return by_piece(np.where(weights > 0, rates, 0) * weights, pieces.rule.nodes)

    with np.errstate(all="ignore"):
        coarse, fine = integrals(panels, values[0]), integrals(finer, values[1])
        totals = np.maximum(coarse, fine).sum(axis=1, keepdims=True)
        exact, interpolated = (
            values[2],
            positive_product(panels.interpolation(parts[2]))(np.nan_to_num(values[0])),
        )
        # Where a draw has next to no rate, it is far from the posterior, and its error no matter.
        least = 1e-3 * totals * record.mean_rate / max(record.n_events, 1)
        missed = (exact - interpolated) / np.maximum(np.maximum(exact, interpolated), least)
        piece_errors = (coarse - fine) / totals * max(record.n_events, 1)
        piece_errors = piece_errors + np.sqrt(stride) * by_piece(missed, parts[2])
    return piece_errors[np.isfinite(piece_errors).all(axis=1)]


def whole_error(by_piece: Array) -> float:
    """Return the median over the draws of the absolute error of all pieces together."""
    return float(np.median(np.abs(by_piece.sum(axis=1)))) if len(by_piece) else 0.0


def refined(rate: UserRate, panels: Panels, record: Record, draws: Draws) -> Panels:
    """Return the panels, split until the errors are small or a limit is reached.

    Single pieces are split where many draws need it, as at a known jump. All are halved if each
    draw needs it somewhere else.
    """
    most_pieces = panels.size + MOST_ADDED_PIECES
    for _ in range(MOST_ROUNDS):
        piece_errors = errors(rate, panels, record, draws)
        if not len(piece_errors):
            break
        rough = np.quantile(np.abs(piece_errors), 0.75, axis=0) > PIECE_ERROR
        rough = rough & _can_be_split(panels) if record.ndim == 1 else np.zeros(1, bool)
        if rough.any() and panels.size + 3 * rough.sum() <= most_pieces:
            panels = panels.split(np.where(rough, 4, 1))
        elif (
            whole_error(piece_errors) > WHOLE_ERROR
            and panels.size * 2**record.ndim <= MOST_PIECES_BY_HALVING
        ):
            panels = panels.split(2)
        else:
            break
    return panels


def _can_be_split(panels: Panels) -> Array:
    return np.diff(panels.edges[0]) > 1000 * panels.tolerance[0]


def without_negative_rates(rate: UserRate, points: Array, draws: Draws) -> Draws:
    """Return the draws without those that have a negative rate, which a potential may rule out."""
    negative = (rate.values(points, draws)[1:] < 0).any(axis=1)
    kept = np.append(True, ~negative)  # the starting point must be a rate in any case
    return {name: values[kept] for name, values in draws.items()}


def refuse_unless_a_rate(rate: UserRate, points: Array, n_events: int, draws: Draws) -> None:
    """Raise a ValueError if the rate is negative, or impossible at the starting point.

    The last `n_events` of the points hold events. The first draw is the starting point.
    """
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
