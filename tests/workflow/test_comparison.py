import numpy as np
import pymc as pm
import pytest

import pymc_intensity as pmi
from pymc_intensity._compat import elpd_parts, plain_table
from support import full, quick

COAL = pmi.datasets.coal()


def pointwise(idata):
    return elpd_parts(pmi.loo(idata))[0].values


def test_the_scores_on_coal():
    chain = pmi.models.gamma_chain(COAL, smoothness=pm.Exponential.dist(0.1), first_rate=0.1)
    independent = pmi.models.independent_gamma(COAL, bins=48, shape=0.1, rate=0.1)
    table = plain_table(pmi.compare({"independent": quick(independent), "chain": full(chain)}))
    assert list(table.index) == ["chain", "independent"]
    assert table["elpd"].tolist() == [pytest.approx(-55.7, abs=0.6), pytest.approx(-83.1, abs=0.05)]


@pytest.mark.parametrize(
    "bins", [3, pm.DiscreteUniform.dist(1, 6), "empirical"], ids=["fixed", "prior", "empirical"]
)
def test_exact_loo_equals_refitting_without_each_cell(bins):
    counts, edges = np.array([9, 6, 1, 3, 8, 4, 2, 0]), np.arange(9)
    events, prior = pmi.Events.from_counts(counts, edges), {"shape": 2, "rate": 0.5}
    refits = []
    for k in range(8):
        kept = np.arange(8) != k
        rest = pmi.Events.from_counts(counts * kept, edges, replicates=kept.astype(int))
        chosen = int(pmi.bin_evidence(rest, **prior).idxmax()) if isinstance(bins, str) else bins
        whole, part = (pmi.conjugate_posterior(e, bins=chosen, **prior) for e in (events, rest))
        refits.append(whole.log_marginal_likelihood - part.log_marginal_likelihood)
    np.testing.assert_allclose(
        pointwise(quick(pmi.models.independent_gamma(events, bins=bins, **prior))), refits
    )


def test_an_added_term_rules_the_closed_form_out():
    with pmi.models.independent_gamma(COAL, bins=1) as model:
        pm.Potential("pull", -500 * (model["heights"][0] - 3) ** 2)
    assert pointwise(quick(model)).sum() == pytest.approx(191 * np.log(3) - 3 * 111, abs=5)


def test_unreliable_cells_are_reported_once():
    idata = quick(pmi.models.gamma_chain(pmi.datasets.cholera_1849()))
    with pytest.warns(pmi.LooWarning, match="of 365 cells of chain") as caught:
        pmi.compare({"chain": idata})
    assert len([w for w in caught if issubclass(w.category, UserWarning)]) == 1


def test_weights_survive_cells_with_many_events():
    events = pmi.simulate(lambda t: 1e6 * (1 + t), (0, 0.2), random_seed=1)
    fits = {n: quick(pmi.models.independent_gamma(events, bins=n)) for n in (1, 10)}
    table = pmi.compare(fits)
    assert table.index[0] == 10 and table["weight"][10] > 0.9


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (pmi.Events([1, 2, 4], (0, 10)), "events"),
        (pmi.Events([1, 2], (0, 10)), "events"),
        (pmi.Events([1, 2, 3], (0, 11)), "window"),
        (pmi.Events([1, 2, 3], (0, 10), unit="day"), "unit"),
        (pmi.Events([1, 2, 3], (0, 10), replicates=2), "exposure"),
    ],
)
def test_other_data_are_refused(other, difference):
    first, second = (
        quick(pmi.models.independent_gamma(e), 20) for e in (pmi.Events([1, 2, 3], (0, 10)), other)
    )
    with pytest.raises(
        ValueError, match=f"'a' and 'b' cannot be compared: they differ in their {difference}"
    ):
        pmi.compare({"a": first, "b": second})
