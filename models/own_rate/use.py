"""How one observed rate depends on a latent curve: as a factor times that curve, plus a rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.storage.exposure import overlaps
from pymc_intensity.models.own_rate.layout import Layout


@dataclass(frozen=True, eq=False)
class Use:
    """One observed rate as `factor` · f + `rest`, at the layout's positions.

    Those lie later by `shift` on the curve's own axis. `observed` is the model's variable.
    """

    layout: Layout
    factor: Tensor
    rest: Tensor
    varies: bool
    shift: float
    observed: str

    def exposure_map(self, edges: Array) -> sparse.csr_array:
        """From the factor at the nodes to the mean of factor × exposure between `edges`."""
        layout, nodes = self.layout, np.arange(len(self.layout.weights))
        if layout.record.ndim > 1:
            return sparse.csr_array(np.where(nodes == 0, layout.record.exposure.values[0], 0)[None])
        own = layout.panels.edges[0]
        means = layout.weights / np.diff(own)[layout.boxes]
        by_piece = sparse.csr_array((means, (layout.boxes, nodes)), (len(own) - 1, len(nodes)))
        whole = np.concatenate([edges[:1], np.clip(own + self.shift, *edges[[0, -1]]), edges[-1:]])
        shared = overlaps(edges, whole)[:, 1:-1]
        shared.data[shared.data < 4 * layout.record.tolerance[0]] = 0  # rounding's slivers
        return sparse.csr_array(sparse.diags_array(1 / np.diff(edges)) @ shared @ by_piece)
