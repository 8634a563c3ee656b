"""Integrate the hotspots out of the log-likelihood of cells that LOO leaves out.

A pixel's few events decide its hotspot almost alone, so importance sampling cannot remove them. But
a hotspot is Gamma(a, a), where a is 1 over `hotspot_variance`. Given n other events, where it would
expect m if it were 1, it is Gamma(a + n, a + m). Each function here returns another, which gives by
(draw, cell) what that law adds to the cell's term. Both hold the region's total as it is, since one
pixel is a small part of that.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from pymc_intensity._types import Array
from pymc_intensity.events.storage.likelihood import summing_matrix
from pymc_intensity.models.curve import value_of
from pymc_intensity.models.curve_roles import Draws
from pymc_intensity.models.log_linear.places.shares import Shares

# A hotspot that has underflowed is taken as this, so that it can be divided out.
TINY = 1e-300


def hotspots_unseen_in_time(
    shares: Shares, times: Array, sites: Array, cells: Array, n_cells: int
) -> Callable[[Draws], Array]:
    """Serve cells that are stretches of time. `cells` has each event's, or −1 if it is in none."""
    classes, owners, n_hotspots = shares.classes_at(times), shares.owners[sites], shares.n_hotspots
    eras, chosen = shares.class_eras[classes], np.flatnonzero(cells >= 0)
    counts = np.zeros((shares.n_eras, n_hotspots))
    np.add.at(counts, (eras, owners), 1)
    cells, eras, owners = cells[chosen], eras[chosen], owners[chosen]
    # A cell's events in one pixel are added one by one, each given those before it.
    not_yet_seen = 1 + pd.Series(chosen).groupby([cells, owners]).cumcount().to_numpy()
    to_cells = summing_matrix(np.ones(len(chosen)), cells, n_cells)
    to_hotspots = summing_matrix(shares.weights, shares.owners, n_hotspots)
    every_class = np.arange(len(shares.class_eras))
    class_counts = np.bincount(classes, minlength=len(every_class))

    def corrections(draws: Draws) -> Array:
        shape = 1 / value_of("hotspot_variance", draws, shares.fixed)[:, None]
        hotspots = np.maximum(shares.hotspots_in_use(draws)[..., owners], TINY)
        amounts = np.tile(class_counts, (len(shape), 1))
        by_era = shares.drawn(draws).maps(every_class, amounts, shares.class_eras)
        means = np.stack([(rates @ to_hotspots)[:, owners] for rates in by_era], axis=1) / hotspots
        of_its_era = slice(None), eras, np.arange(len(eras))
        is_renewed = draws["hotspots_renewed"][:, owners] > 0 if shares.n_eras > 1 else False
        seen = np.where(is_renewed, counts[eras, owners], counts.sum(axis=0)[owners]) - not_yet_seen
        expected = np.where(is_renewed, means[of_its_era], means.sum(axis=1))
        return np.log((shape + seen) / (shape + expected) / hotspots[of_its_era]) @ to_cells

    return corrections


def hotspots_unseen_in_space(
    shares: Shares, counts: Array, cells: Array, n_cells: int, rates: Callable[[Draws], Array]
) -> Callable[[Draws], Array]:
    """Serve cells in the plane, which may hold only a part of a pixel.

    `counts`, `cells` and the `rates` are by site. A site's cell is −1 if it is in none.
    """
    is_observed = shares.weights > 0
    chosen = np.flatnonzero(is_observed & (cells >= 0))
    pairs, pair_of_site = np.unique(
        [cells[chosen], shares.owners[chosen]], axis=1, return_inverse=True
    )
    (cells, owners), pair_of_site = pairs, pair_of_site.ravel()
    to_pairs = summing_matrix(shares.weights[chosen], pair_of_site, len(cells))
    to_hotspots = summing_matrix(shares.weights, shares.owners, shares.n_hotspots)
    to_cells = summing_matrix(np.ones(len(cells)), cells, n_cells)
    inside = np.bincount(pair_of_site, counts[chosen], len(cells))
    in_all = np.bincount(shares.owners[is_observed], counts[is_observed])[owners]

    def corrections(draws: Draws) -> Array:
        shape = 1 / value_of("hotspot_variance", draws, shares.fixed)[:, None]
        hotspots, by_site = np.maximum(draws["hotspots"][:, 0, owners], TINY), rates(draws)
        of_pair, of_pixel = by_site[:, chosen] @ to_pairs, (by_site @ to_hotspots)[:, owners]
        without, with_cell = shape + in_all - inside, shape + in_all
        marginal = gammaln(with_cell) - with_cell * np.log(shape + of_pixel / hotspots)
        marginal -= gammaln(without) - without * np.log(
            shape + (of_pixel - of_pair).clip(0) / hotspots
        )
        return (marginal - xlogy(inside, hotspots) + of_pair) @ to_cells

    return corrections
