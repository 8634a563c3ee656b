"""Add a model of the events' marks to any temporal model, after Kim and Kottas, Section 2.4.

Given the times, marks are independent, with a distribution that changes smoothly in time. So the
likelihood factorises, and the intensity keeps its own posterior and its own step.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import softmax

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.hyperparameters import Tensor
from pymc_intensity.events import checks
from pymc_intensity.models.builder import description_of
from pymc_intensity.models.curve_roles import Draws

# The most categories that marks may have. This limit and the next are judgements.
MAX_CATEGORIES = 50
# The most waves in each smooth curve.
MAX_TERMS = 500
MARK_VARIABLES = ("mark_level", "mark_amplitude", "mark_waves")


@dataclass(frozen=True)
class MarkModel:
    """The smooth curves in time that give the marks' distribution.

    They are a log-odds for each category, or else the mean and the log sd of the marks, after those
    are standardised by `centre` and `spread`.
    """

    length: float
    periodic: bool
    terms: int
    categories: list[str] | None
    centre: float = 0.0
    spread: float = 1.0

    def basis(self, times: Array) -> Array:
        """Return the waves at these times, by (time, wave).

        Their heights fall as frequency^(−3/2), between a random walk's and a spline's.
        """
        k, phase = np.arange(self.terms), np.pi * times[:, None] / self.length
        if not self.periodic:
            return np.cos((k + 1) * phase) / (k + 1) ** 1.5
        turns = k // 2 + 1
        return np.cos(2 * turns * phase - np.pi / 2 * (k % 2)) / turns**1.5

    def distribution(self, draws: Draws, times: Array) -> dict[str, Array]:
        """Return `probability` by (draw, category, time), or `mean` and `sd` by (draw, time)."""
        level, amplitude, waves = (draws[name] for name in MARK_VARIABLES)
        amplitude = amplitude.reshape(len(level), -1, 1)
        curves = level[..., None] + amplitude * (waves.mT @ self.basis(times).T)
        if self.categories is not None:
            return {"probability": softmax(curves, axis=1)}
        mean, log_sd = curves[:, 0], curves[:, 1]
        return {"mean": self.centre + self.spread * mean, "sd": self.spread * np.exp(log_sd)}


def add_marks(model: pm.Model, *, categorical: bool | None = None, terms: int = 16) -> pm.Model:
    """Add a model of the events' marks to a temporal model, in place, and return it.

    Categories get probabilities, and numbers a normal distribution's mean and standard deviation,
    that change smoothly in time. The marks become the observed variable `marks`.

    Parameters
    ----------
    model : pm.Model
        From the zoo, for events that have `marks`.
    categorical : bool
        By default, whether the marks are text.
    terms : int
        The number of waves in each curve. The shortest spans about 2/`terms` of the window.
    """
    description = description_of(model)
    events, values = description.events, description.events.marks
    if values is None or events.ndim > 1 or not events.n_events:
        raise ValueError("add_marks needs event times with marks: Events(times, ..., marks=...).")
    if description.reviewed is not None:
        raise ValueError(
            "add_marks takes a model of the zoo. In your own, model the marks as you like."
        )
    if description.marks is not None:
        raise ValueError("This model has its marks already.")
    is_text = values.dtype.kind != "f"
    if is_text and categorical is False:
        raise ValueError("The marks are text, so they can only be categorical.")
    frame = (
        events.record.length,
        events.record.periodic,
        checks.positive_integer("terms", terms, MAX_TERMS),
    )
    assert events.record.points is not None
    times = events.record.points[:, 0]
    with model:
        model.add_coords({"mark_wave": np.arange(terms)})
        marks = (_categorical if is_text or categorical else _normal)(model, frame, times, values)
    model["events"].tag.intensity_description = replace(description, marks=marks)
    return model


def _curves(
    marks: MarkModel, times: Array, level: Tensor, amplitude: Tensor, waves: Tensor
) -> Tensor:
    return level + amplitude * pt.dot(marks.basis(times), waves)


def _categorical(
    model: pm.Model, frame: tuple[float, bool, int], times: Array, values: Array
) -> MarkModel:
    """Add the variables and the likelihood of categorical marks."""
    levels, codes = np.unique(values, return_inverse=True)
    if not 2 <= len(levels) <= MAX_CATEGORIES:
        raise ValueError(
            f"The marks have {len(levels)} categories; from 2 to {MAX_CATEGORIES} can be fitted."
        )
    names = [name if isinstance(name, str) else f"{name:.15g}" for name in levels.tolist()]
    marks = MarkModel(*frame, names)
    model.add_coords({"category": names})
    level = pm.ZeroSumNormal("mark_level", 2.0, dims="category")
    amplitude = pm.HalfNormal("mark_amplitude", 1.0)
    waves = pm.ZeroSumNormal("mark_waves", 1.0, dims=("mark_wave", "category"))
    pm.Categorical("marks", logit_p=_curves(marks, times, level, amplitude, waves), observed=codes)
    return marks


def _normal(
    model: pm.Model, frame: tuple[float, bool, int], times: Array, values: Array
) -> MarkModel:
    """Add the variables and the likelihood of normal marks."""
    if not values.std() > 0:
        raise ValueError("The marks are all equal, so there is nothing to fit.")
    marks = MarkModel(*frame, None, float(values.mean()), float(values.std()))
    model.add_coords({"mark_moment": ["mean", "log_sd"]})
    level = pm.Normal("mark_level", 0, 1.0, dims="mark_moment")
    amplitude = pm.HalfNormal("mark_amplitude", 1.0, dims="mark_moment")
    waves = pm.Normal("mark_waves", 0, 1.0, dims=("mark_wave", "mark_moment"))
    curves = _curves(marks, times, level, amplitude, waves)
    mean, sd = marks.centre + marks.spread * curves[:, 0], marks.spread * pt.exp(curves[:, 1])
    pm.Normal("marks", mean, sd, observed=values)
    return marks
