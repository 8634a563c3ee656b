"""The epidemic curve of Gonçalves, Dutra and Silva (2020), Section 5.3.

    λ(t) = b₁ + a F(d₁ + c₁ t)          until the change time T
    λ(t) = b₂ + γ F(d₂ − c₂ (t − T))    after it

F is a distribution function, and γ makes the two halves meet.
"""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.ndimage import gaussian_filter1d

from pymc_intensity._types import Array, Time
from pymc_intensity.custom_steps import EpidemicStep
from pymc_intensity.custom_steps.epidemic_wave import wave as epidemic_wave
from pymc_intensity.custom_steps.epidemic_wave.kernel import EpidemicKernel
from pymc_intensity.custom_steps.epidemic_wave.wave import FLOOR, NAMES
from pymc_intensity.custom_steps.hyperparameters import Prior, Tensor
from pymc_intensity.events import Events, checks
from pymc_intensity.events.storage.layout import PointLayout
from pymc_intensity.events.storage.record import Record
from pymc_intensity.models.builder import Builder, UnsuitableDataError, is_prior
from pymc_intensity.models.epidemic_wave.curve import Wave
from pymc_intensity.models.recipe import zoo_model

# Beyond so many degrees of freedom, Student's distribution is as good as the normal.
MAX_FREEDOM = 30


@zoo_model
def epidemic(
    events: Events,
    *,
    overdispersed: bool | None = None,
    distribution: str = "normal",
    degrees_of_freedom: int = 4,
    height: Prior | None = None,
    baseline: Prior | None = None,
    growth_slope: Prior | None = None,
    growth_offset: Prior | None = None,
    floor: Prior | None = None,
    decay_slope: Prior | None = None,
    decay_offset: Prior | None = None,
    change_time: Prior | Time | None = None,
    overdispersion: Prior | None = None,
) -> pm.Model:
    """One wave: an S-shaped growth and, from a change time on, an S-shaped decay.

    Each parameter takes a number or a distribution, and is a variable of the same name.

    Parameters
    ----------
    events : Events
        Counts per interval, or times.
    overdispersed : bool
        Whether counts are negative binomial, and not Poisson. By default they are.
    distribution : "normal" or "student_t"
        The S's distribution function. Student's has slower tails.
    degrees_of_freedom : int
        Student's, from 2 to 30.
    height, baseline, floor
        a, b₁ and b₂: how far the growth can rise, from where, and where the decay ends.
    growth_slope, decay_slope
        ċ₁ and ċ₂, the greatest slopes of the two halves, both positive.
    growth_offset, decay_offset
        d₁ and d₂: where on its S each half begins.
    change_time
        T₁, in units from the window's start. By default uniform on the window.
    overdispersion
        A count's variance is (1 + this) times its mean.

    Examples
    --------
    >>> from pymc_intensity import datasets
    >>> len(epidemic(datasets.cholera_1849(), floor=0).free_RVs)
    8
    """
    builder = Builder("epidemic", events)
    record = builder.record
    if record.periodic:
        raise UnsuitableDataError("epidemic describes one wave in time, not folded events.")
    if distribution not in ("normal", "student_t"):
        raise ValueError(f"distribution must be 'normal' or 'student_t', not {distribution!r}.")
    if checks.positive_integer("degrees_of_freedom", degrees_of_freedom, MAX_FREEDOM) < 2:
        raise ValueError("degrees_of_freedom must be at least 2.")
    freedom = int(degrees_of_freedom) if distribution == "student_t" else 0
    overdispersed = record.is_counts if overdispersed is None else bool(overdispersed)
    if (overdispersed and not record.is_counts) or (
        overdispersion is not None and not overdispersed
    ):
        raise ValueError("Overdispersion needs counts per interval, and overdispersed left on.")
    if change_time is not None and not is_prior(change_time) and not checks.is_number(change_time):
        change_time = float(events.axis.offsets("change_time", change_time).item())

    peak, low = _rough_peak(record), pm.LogNormal.dist(np.log(record.mean_rate / 10), 2)
    steep = np.log(5 * peak / record.length)
    given_and_default = {
        "height": (height, pm.LogNormal.dist(np.log(peak), 1)),
        "baseline": (baseline, low),
        "growth_slope": (growth_slope, pm.LogNormal.dist(steep, 1.5)),
        "growth_offset": (growth_offset, pm.Normal.dist(-3, 4)),
        "floor": (floor, low),
        "decay_slope": (decay_slope, pm.LogNormal.dist(steep, 1.5)),
        "decay_offset": (decay_offset, pm.TruncatedNormal.dist(1, 1.5, lower=-3, upper=3)),
        "change_time": (change_time, pm.Uniform.dist(0, record.length)),
        "overdispersion": (overdispersion, pm.LogNormal.dist(0, 2.5) if overdispersed else 0),
    }
    hyper = []
    for name in NAMES:
        requested, default = given_and_default[name]
        value = default if requested is None else requested
        absent = (
            name in ("baseline", "floor", "overdispersion")
            and checks.is_number(value)
            and value == 0
        )
        hyper.append(
            builder.hyperparameter(name, value, positive=not absent and "offset" not in name)
        )
    if hyper[-1].value != 0:
        builder.overdispersion = hyper[-1]  # which its own kernel updates
    _observe(builder, freedom, [h.tensor for h in hyper])

    curve = Wave(freedom, builder.fixed, summarise=not overdispersed and builder.summarising(None))
    quantiles = np.array([h.quantiles for h in hyper])
    kernel = EpidemicKernel(_layout(builder, curve.summarise), freedom, quantiles)
    builder.use_step(EpidemicStep, kernel, [], hyper)
    return builder.finish(curve, distribution=distribution, overdispersed=overdispersed)


def _rough_peak(record: Record) -> float:
    """Return the highest smoothed rate, which sets the scale of the default priors."""
    edges = record.snap(np.linspace(0, record.length, 65))
    width = max(0.5, (len(edges) - 1) / 40 * max(1, 200 / (record.n_events + 1)) ** 0.3)
    counts, exposure = (
        gaussian_filter1d(amounts.astype(float), width, mode="nearest")
        for amounts in (record.count_between(edges), record.exposure_between(edges))
    )
    return float(np.max((counts + 0.5) / (exposure + 0.5 / record.mean_rate)))


def _layout(builder: Builder, summarise: bool) -> PointLayout:
    """Return the data as the kernel reads them, grouped into short intervals if summarised."""
    if not summarise:
        return PointLayout.of(builder.seen)
    times, length = builder.record.tallies[0][:, 0], builder.record.length
    groups = np.union1d(np.linspace(0, length, 129), times[:: len(times) // 128 + 1])
    return PointLayout.of(builder.seen, groups)


def _observe(builder: Builder, freedom: int, hyper: list[Tensor]) -> None:
    """Add the likelihood, with the wave's integrals in closed form."""
    height, baseline, growth_slope, growth_offset = hyper[:FLOOR]
    floor, decay_slope, decay_offset, change, _ = hyper[FLOOR:]
    top = epidemic_wave.top_density(freedom)

    def distribution(x: Tensor) -> Tensor:
        if not freedom:
            return pt.erfc(-x / math.sqrt(2)) / 2
        return pt.exp(pm.logcdf(pm.StudentT.dist(float(freedom)), x))

    def area(x: Tensor) -> Tensor:
        """Return the antiderivative of the distribution function."""
        if not freedom:
            return x * distribution(x) + top * pt.exp(-(x**2) / 2)
        rest = freedom / (freedom - 1) * (1 + x**2 / freedom) ** ((1 - freedom) / 2)
        return x * distribution(x) + top * rest

    rise = growth_slope / (height * top)
    drop = (baseline + height * distribution(growth_offset + rise * change) - floor) / distribution(
        decay_offset
    )
    fall = decay_slope / (abs(drop) * top + 1e-100)

    def log_intensity(points: Array) -> Tensor:
        t = pt.as_tensor(points[:, 0])
        growth = baseline + height * distribution(growth_offset + rise * t)
        decay = floor + drop * distribution(decay_offset - fall * (t - change))
        return pt.log(pt.maximum(pt.switch(t > change, decay, growth), 1e-300))

    def masses(t: Tensor, level: Tensor, size: Tensor, offset: Tensor, rate: Tensor) -> Tensor:
        """Integrate level + size · F(offset + rate · t) between neighbouring times `t`."""
        x, steps = offset + rate * t, rate * pt.diff(t)
        flat = abs(steps) < epidemic_wave.SHORTEST_RELATIVE_STEP * pt.maximum(1, abs(x[1:]))
        means = pt.switch(
            flat, distribution(x[1:] - steps / 2), pt.diff(area(x)) / pt.switch(flat, 1, steps)
        )
        return pt.diff(t) * (level + size * means)

    def integrals(edges: tuple[Array, ...]) -> Tensor:
        growth = masses(pt.minimum(edges[0], change), baseline, height, growth_offset, rise)
        decay = masses(pt.maximum(edges[0] - change, 0), floor, drop, decay_offset, -fall)
        return pt.maximum(growth + decay, 1e-300)

    builder.observe(log_intensity, integrals)
