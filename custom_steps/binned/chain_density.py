"""The gamma chain's log-density in x = log ψ, with the ζ's integrated out.

By Eq. (8), ψₖ/ψₖ₋₁ is (α_ζ/α_ψ) G_ψ/G_ζ for independent unit gammas. So x is a random walk, and
with w = α_ψ/(α_ζ + α_ψ) a step d has the density

    f(d) = f(0) exp(α_ψ d) (1 − w + w eᵈ)^(−α_ζ − α_ψ).
"""

import math

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.compiled import helper, stirling_rest
from pymc_intensity.custom_steps.numerics import vector

# The spacing of the trapezoid rule in `log_ring_constant`, in u. A judgement.
RING_SPACING = 0.2
# The most nodes of that rule, which ends sooner once its terms vanish.
RING_NODES = 80
# The gamma function's argument is raised by this much, so that Stirling's series is accurate.
RING_SHIFT = 10


@helper
def log_peak(zeta: float, psi: float) -> float:
    """Return log f(0)."""
    rests = stirling_rest(zeta + psi) - stirling_rest(zeta) - stirling_rest(psi)
    return 0.5 * math.log(zeta * psi / (zeta + psi) / (2 * math.pi)) + rests


@vector.inlined
def _bend(step: float, share: float) -> float:
    """Return log(1 − w + w eᵈ) − w d for one step d, without overflow."""
    weight = share if step < 0 else 1 - share  # factor out the larger exponential
    return vector.log(1 + weight * (vector.exp(-abs(step)) - 1)) + weight * abs(step)


@helper
def roughness(x: Array, share: float, ring: bool, work: Array) -> float:
    """Return Σ log(1 − w + w eᵈ) − w d over the steps, for w = `share`."""
    later = x[1:]
    for k in range(len(later)):
        work[k] = _bend(later[k] - x[k], share)
    return vector.total(work[: len(later)]) + (_bend(x[0] - x[-1], share) if ring else 0.0)


@helper
def _log_characteristic(alpha: float, t: float) -> float:
    """Return log |Γ(α + it)/Γ(α)|², the log characteristic function of a step, by Stirling's
    series.
    """
    product = 1.0
    for j in range(RING_SHIFT):
        product *= 1 + (t / (alpha + j)) ** 2
    x = alpha + RING_SHIFT
    y = 1 / complex(x, t)
    y2 = y * y
    rest = (y * (1 / 12 - y2 * (1 / 360 - y2 * (1 / 1260 - y2 / 1680)))).real
    x2 = 1 / (x * x)
    rest -= (1 / 12 - x2 * (1 / 360 - x2 * (1 / 1260 - x2 / 1680))) / x
    main = (x - 0.5) * math.log1p(t * t * x2) - 2 * t * math.atan(t / x)
    return main + 2 * rest - math.log(product)


@helper
def log_ring_constant(alpha: float, bins: int) -> float:
    """Return the log-density with which `bins` free steps add up to 0: what closing the ring
    divides by.

    It is (1/π) ∫ φ(t)^bins dt over t > 0, by the trapezoid rule in u, where t = scale · sinh u.
    """
    scale = alpha / math.sqrt(2 * bins * (alpha + 1))
    total = 0.5
    for k in range(1, RING_NODES):
        u = k * RING_SPACING
        term = math.exp(bins * _log_characteristic(alpha, scale * math.sinh(u))) * math.cosh(u)
        total += term
        if term < 1e-14:
            break
    return math.log(total * RING_SPACING * scale / math.pi)


@helper
def log_chain(rough: float, zeta: float, psi: float, bins: int, ring: bool) -> float:
    """Return the log-density of all steps, from their `roughness`."""
    if ring:
        return bins * log_peak(zeta, psi) - (zeta + psi) * rough - log_ring_constant(zeta, bins)
    return (bins - 1) * log_peak(zeta, psi) - (zeta + psi) * rough


@helper
def log_data(x: Array, counts: Array, exposure: Array, work: Array) -> float:
    """Return Σ Hₖ xₖ − Eₖ exp(xₖ). The first bin's gamma prior enters as further counts and
    exposure.
    """
    for k in range(len(x)):
        work[k] = vector.exp(min(x[k], 700.0))  # finite, since a bin may have no exposure
    return vector.dot(counts, x) - vector.dot(exposure, work)
