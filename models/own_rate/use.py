"""Describe how one observed rate depends on a latent curve f, as λ = factor · f + rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events.storage.exposure import overlaps
from pymc_intensity.models.own_rate.layout import Layout


@dataclass(frozen=True, eq=False)
class CurveUse:
    """One observed rate as `factor` · f + `rest`, at the layout's points.

    `varies` says whether the factor depends on the position. On the curve's own axis, the points
    lie later by `shift`. `observed` names the model's observed variable.
    """

    layout: Layout
    factor: Tensor
    rest: Tensor
    varies: bool
    shift: float
    observed: str

    def exposure_map(self, edges: Array) -> sparse.csr_array:
        """Return the matrix from the nodes' factors to each piece's mean factor × exposure."""
        layout, nodes = self.layout, np.arange(len(self.layout.weights))
        if layout.record.ndim > 1:
            return sparse.csr_array(np.where(nodes == 0, layout.record.exposure.values[0], 0)[None])
        panel_edges = layout.panels.edges[0]
        means = layout.weights / np.diff(panel_edges)[layout.boxes]
        by_piece = sparse.csr_array(
            (means, (layout.boxes, nodes)), (len(panel_edges) - 1, len(nodes))
        )
        whole = np.concatenate(
            [edges[:1], np.clip(panel_edges + self.shift, *edges[[0, -1]]), edges[-1:]]
        )
        shared = overlaps(edges, whole)[:, 1:-1]
        shared.data[shared.data < 4 * layout.record.tolerance[0]] = 0  # rounding's slivers
        return sparse.csr_array(sparse.diags_array(1 / np.diff(edges)) @ shared @ by_piece)
