"""Represent a Matérn 3/2 process on a grid as a weighted sum of waves.

    f(x) = level + Σⱼ √S(ωⱼ) zⱼ φⱼ(x),   zⱼ ~ Normal(0, 1)

S is the spectral density, and the φⱼ are sines. This is the Hilbert space approximation of Solin
and Särkkä (2020). The model's variable is z after whitening by a Gaussian approximation to its
posterior.
"""

from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.binned.waves import Waves
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.custom_steps.numerics import newton
from pymc_intensity.events.storage.record import product_points
from pymc_intensity.models.distributions import Distribution

# The side of the basis's box, in windows, by dimension. The process is pinned to 0 at its walls.
REACH = {1: 3, 2: 2}
# Waves that the data hold more firmly than this, against the prior's 1, are whitened together.
LEAST_JOINT_STRENGTH = 0.5
# At most so many are, since each update of the hyperparameters factorises their matrix.
MOST_JOINT_WAVES = 150
# The intercept's prior standard deviation, around the log of the mean rate. It is meant to be wide.
LEVEL_SPREAD = 2.0


class GuidedNormals(Distribution):
    """Standard normals z, whitened by an approximation to their posterior.

    The value is Lᵀ z − `shift` for the first few, and `stretch` · z for the rest. Left as they are,
    the normals that the data hold would form a funnel with the hyperparameters.
    """

    name = "guided_normals"
    signature = "(h,h),(h),(r),(n)->(n)"

    @staticmethod
    def normals(value: Tensor, *parameters: Tensor) -> Tensor:
        """Undo the whitening, and return the standard normals z."""
        (factor, shift, stretch, _), size = parameters, parameters[1].shape[0]
        joint = pt.linalg.solve_triangular(factor.T, value[:size] + shift, lower=False)
        return pt.concatenate([joint, value[size:] / stretch])

    def draw(self, rng: np.random.Generator, *parameters: Array) -> ArrayLike:
        factor, shift, stretch, _ = parameters
        return np.append(rng.normal(size=len(shift)) @ factor - shift, rng.normal(0, stretch))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        volume = pt.log(pt.diag(parameters[0])).sum() + pt.log(parameters[2]).sum()
        return -pt.sum(self.normals(value, *parameters) ** 2 + np.log(2 * np.pi)) / 2 - volume

    def start(self, *parameters: Tensor) -> Tensor:
        return parameters[-1]


def waves_on(
    sites: list[Array], ring: bool, typical: Array, counts: Array, exposure: Array
) -> Waves:
    """Build the basis for the bins' middles on a window of side 1, and `typical` length scales.

    The basis is that of `pm.gp.HSGP`, down to waves of two bins; on a ring, the Fourier series. The
    approximation is taken where the posterior peaks for an amplitude of 1 and those scales.
    """
    sides = [_on_a_ring(x) if ring else _in_a_box(x, REACH[len(sites)]) for x in sites]
    bases, frequencies = [b for b, _ in sides], product_points(tuple(f for _, f in sides))
    kernel = pm.gp.cov.Matern32(len(sites), ls=typical)
    spectrum = kernel.power_spectral_density(pt.as_tensor(frequencies)).eval(mode="FAST_COMPILE")
    # The last normal is the intercept's. Without it, the data's own mean would pin the total.
    spreads = np.append(np.sqrt(spectrum), LEVEL_SPREAD)
    root = np.pad(reduce(np.kron, bases), [(0, 0), (0, 1)], constant_values=1) * spreads
    covariance, guess = root @ root.T, np.log((counts + 0.5) / (exposure + 0.5))
    logs = covariance @ newton.smoothing(counts, exposure, covariance, guess)
    expected, linear_term = newton.expansion(counts, exposure, logs)
    strengths = np.sqrt(expected @ root**2)
    order = np.argsort(-strengths, kind="stable")
    size = np.clip(
        np.sum(strengths > LEAST_JOINT_STRENGTH), 1, min(MOST_JOINT_WAVES, len(order) - 1)
    )
    joint = root[:, order[:size]]
    return Waves(
        along=bases[0] if len(bases) > 1 else np.ones((1, 1)),
        across=bases[-1],
        order=order,
        spreads=spreads[order],
        frequencies=np.pad(frequencies * typical, [(0, 1), (0, 0)])[order].T,
        usual_lengths=typical,
        curvature=(joint.T * expected) @ joint,
        linear_term=linear_term @ joint,
        strengths=strengths[order],
    )


def _in_a_box(x: Array, reach: int) -> tuple[Array, Array]:
    """Return sines that vanish at the walls of a box `reach` wide, and their frequencies."""
    frequencies = np.pi * np.arange(1, reach * len(x) + 1) / reach
    centred = x - (x[0] + x[-1]) / 2
    return np.sin(np.outer(centred + reach / 2, frequencies)) * (2 / reach) ** 0.5, frequencies


def _on_a_ring(x: Array) -> tuple[Array, Array]:
    """Return the Fourier basis of a circle of length 1, and its frequencies."""
    terms = np.arange(len(x))
    frequencies = 2 * np.pi * ((terms + 1) // 2)
    waves = np.cos(np.outer(x, frequencies) - np.pi / 2 * (terms % 2))
    return waves * np.where(terms, 2**0.5, 1), frequencies


def add_waves(
    model: pm.Model, waves: Waves, amplitude: Tensor, lengths: Any
) -> tuple[Tensor, Tensor]:
    """Add the variable `waves`. Return it, and the bins' log-rates less the log of the mean
    rate.
    """
    n_joint, ratios = len(waves.linear_term), lengths / waves.usual_lengths
    usual, now = 3 + np.sum(waves.frequencies**2, axis=0), 3 + ratios**2 @ waves.frequencies**2
    gains = (
        amplitude * pt.sqrt(pt.prod(ratios)) * (usual / now) ** ((3 + len(waves.frequencies)) / 4)
    )
    gains = pt.where(waves.order == len(waves.order) - 1, 1.0, gains)
    factor = pt.linalg.cholesky(
        np.eye(n_joint) + gains[:n_joint, None] * waves.curvature * gains[:n_joint]
    )
    shift = pt.linalg.solve_triangular(factor, gains[:n_joint] * waves.linear_term, lower=True)
    stretch = pt.sqrt(1 + (gains[n_joint:] * waves.strengths[n_joint:]) ** 2)
    guide = factor, shift, stretch, np.zeros(len(waves.order))
    model.add_coord("wave", np.arange(len(waves.order)))
    variable = model.register_rv(GuidedNormals.dist(*guide), "waves", dims=("wave",))
    weights = waves.spreads * gains * GuidedNormals.normals(variable, *guide)
    weights = weights[pt.constant(np.argsort(waves.order))]
    table = weights[:-1].reshape((waves.along.shape[1], -1))
    return variable, weights[-1] + waves.along @ table @ waves.across.T
