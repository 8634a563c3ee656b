"""Hold one model's rate as a part of another model: its likelihood, its curve and its kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.distributions.densities import LOWER, Bounds
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.custom_steps.moves.alternation import Rate
from pymc_intensity.custom_steps.step import KernelStep
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws


def inverse_transform(
    model: pm.Model, variable: Tensor, priors: Mapping[str, Hyperparameter]
) -> Callable[[Array], Any] | None:
    """Return the function from PyMC's unconstrained scale to the variable's own.

    It is None if NumPy cannot do that without compiling.
    """
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return np.asarray
    if isinstance(transform, LogTransform):
        return np.exp
    known = priors.get(variable.name)
    if known is None or known.row is None:
        return None
    bounds = Bounds(*known.row[LOWER:])
    return lambda free: np.float64(bounds.backward(free))


def quick_deterministics(model: pm.Model) -> dict[str, Callable[[Mapping[str, Array]], Array]]:
    """Return functions for the deterministics that NumPy can compute from one draw, by name."""
    tagged = {v.name: getattr(v.tag, "intensity_value", None) for v in model.deterministics}
    return {name: function for name, function in tagged.items() if function}


@dataclass(eq=False)
class Part:
    """The pieces of one rate that a `Builder` collects.

    `expected` and `terms` are the expected count and the log-likelihood of each cell of `record`.
    `log_rate` gives log λ at any (n, d) positions in the window. The `kernel` samples the variables
    `state` and `hyper`.
    """

    record: Record
    expected: Tensor = field(init=False)
    terms: Tensor = field(init=False)
    log_rate: Callable[[Array], Tensor] = field(init=False)
    curve: Curve = field(init=False)
    step: type[KernelStep] | None = None
    kernel: Kernel | None = None
    state: list[Tensor] = field(default_factory=list)
    hyper: list[Hyperparameter] = field(default_factory=list)

    def reader(
        self, model: pm.Model, priors: Mapping[str, Hyperparameter]
    ) -> Callable[[list[Array], Array], Draws]:
        """Return a function from the kernel's state and hyperparameters to a curve's draw."""
        inverses = {v.name: inverse_transform(model, v, priors) for v in self.state}
        places = {h.variable.name: k for k, h in enumerate(self.hyper) if h.variable is not None}
        quick = quick_deterministics(model)
        quick = {name: function for name, function in quick.items() if name in self.curve.variables}

        def draw(state: list[Array], hyper: Array) -> Draws:
            values = {name: f(x) for (name, f), x in zip(inverses.items(), state, strict=True) if f}
            values |= {name: hyper[k] for name, k in places.items()}
            values |= {name: function(values) for name, function in quick.items()}
            return {name: value[None] for name, value in values.items()}

        return draw

    def rate(
        self,
        model: pm.Model,
        priors: Mapping[str, Hyperparameter],
        integrated: Record | None = None,
    ) -> Rate:
        """Return this part as a `Rate`, the form in which another kernel can drive its kernel."""
        assert self.kernel is not None
        draw, means = self.reader(model, priors), self.curve.cell_means(integrated or self.record)
        sizes = len(self.state), len(self.hyper)
        return Rate(self.kernel, self.record, lambda *at: means(draw(*at))[0], *sizes)
