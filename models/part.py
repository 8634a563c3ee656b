"""One model's rate as a part of another: its likelihood's pieces, its curve and its kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.alternation import Rate
from pymc_intensity.custom_steps.hyperparameters import Hyperparameter, Tensor
from pymc_intensity.custom_steps.kernel import Kernel
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.curve import Curve
from pymc_intensity.models.curve_roles import Draws


def quick_deterministics(model: pm.Model) -> dict[str, Callable[[Mapping[str, Array]], Array]]:
    """Those that NumPy can compute from one draw's free variables, so that nothing is compiled."""
    tagged = {v.name: getattr(v.tag, "intensity_value", None) for v in model.deterministics}
    return {name: function for name, function in tagged.items() if function}


@dataclass(eq=False)
class Part:
    """What a `Builder` collects. `expected` and `terms` are by cell of `record`.

    `log_rate` gives log λ at the record's events, or at others of their positions.
    """

    record: Record
    expected: Tensor = field(init=False)
    terms: Tensor = field(init=False)
    log_rate: Callable[[Array], Tensor] = field(init=False)
    curve: Curve = field(init=False)
    kernel: Kernel | None = None
    state: list[Tensor] = field(default_factory=list)
    hyper: list[Hyperparameter] = field(default_factory=list)

    def reader(self, model: pm.Model) -> Callable[[list[Array], Array], Draws]:
        """From the kernel's state and hyperparameters to one draw of the curve."""
        logged = {v.name: model.rvs_to_transforms[v] is not None for v in self.state}
        places = {h.variable.name: k for k, h in enumerate(self.hyper) if h.variable is not None}
        quick = {n: f for n, f in quick_deterministics(model).items() if n in self.curve.variables}

        def draw(state: list[Array], hyper: Array) -> Draws:
            own = zip(logged.items(), state, strict=True)
            values = {name: (np.exp(x) if log else x)[None] for (name, log), x in own}
            values |= {name: hyper[k : k + 1] for name, k in places.items()}
            return values | {
                n: f({k: v[0] for k, v in values.items()})[None] for n, f in quick.items()
            }

        return draw

    def rate(self, model: pm.Model) -> Rate:
        assert self.kernel is not None
        draw, means = self.reader(model), self.curve.cell_means(self.record)
        sizes = len(self.state), len(self.hyper)
        return Rate(self.kernel, self.record, lambda *at: means(draw(*at))[0], *sizes)
