"""The table that drives the zoo-wide tests. A new model adds its row here."""

from dataclasses import dataclass, field
from functools import cache

import pymc as pm
import pytest

import pymc_intensity as pmi
from support import full, quick


@dataclass(frozen=True, eq=False)
class Row:
    model: str
    options: dict = field(default_factory=dict)
    variant: str = ""
    dimensions: tuple = (1,)
    variable: str = "heights"
    """One that the model's step owns."""
    local: bool = True
    """Whether the curve can do in one place what it does nowhere else."""
    bridges_gaps: bool = False
    """Whether the model's form carries what it saw across a gap, without widening its bands."""
    summarises: bool = False
    """Whether the model has the option `summarise`."""
    folds: bool = True
    takes_any_times: bool = True
    """Whether it takes counts, gaps, and replicates whose events are pooled."""
    centred: bool = False
    """Whether its prior mean is fixed at the events' own, which narrows a flat rate's total."""
    sampling: dict = field(default_factory=dict)
    isotropic: bool = False
    """Whether, in the plane, it takes both axes to have one unit."""
    slow: bool = False
    """Whether a fit takes so long that only the `essential` tests belong in the quick suite."""

    @property
    def name(self):
        return f"{self.model}-{self.variant}" if self.variant else self.model

    def build(self, events):
        return pmi.models.ZOO[self.model](events, **self.options)

    def fit(self, events, **options):
        return quick(self.build(events), **self.sampling | options)


ROWS = [
    Row("independent_gamma"),
    Row(
        "independent_gamma",
        {"bins": pm.DiscreteUniform.dist(1, 100)},
        "random-bins",
        bridges_gaps=True,
    ),
    Row("gamma_chain"),
    Row(
        "additive",
        dimensions=(1, 2),
        variable="effects",
        folds=False,
        isotropic=True,
        sampling={"sweeps": 2},
    ),
    Row("erlang_mixture", dimensions=(1, 2), variable="log_weights", local=False, summarises=True),
    Row(
        "sparse_gp",
        dimensions=(1, 2),
        variable="whitened",
        centred=True,
        local=False,
        summarises=True,
    ),
    Row("binned_gp", dimensions=(1, 2), variable="waves", slow=True),
    Row("markov_modulated", variable="busy_leave_rate"),
    Row("epidemic", variable="floor", local=False, bridges_gaps=True, folds=False, slow=True),
    Row("self_exciting", variable="branching", folds=False, takes_any_times=False),
]


def over(keep=lambda row: True, dimensions=1, essential=False, slow=lambda row: False):
    """Run a test for each row that takes such events. One worker gets all tests of a row."""

    def case(row):
        later = [pytest.mark.slow] * (slow(row) or (row.slow and not essential))
        return pytest.param(row, id=row.name, marks=[pytest.mark.xdist_group(row.name), *later])

    rows = [row for row in ROWS if dimensions in row.dimensions and keep(row)]
    return pytest.mark.parametrize("row", [case(row) for row in rows])


@cache
def coal_fit(row):
    """The model and its default fit, shared by the tests that only read it."""
    model = row.build(pmi.datasets.coal())
    return model, full(model)
