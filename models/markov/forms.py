"""Define the forms that a Markov-modulated rate can take between its jumps."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, dataclass_transform

import numpy as np
import pymc as pm

from pymc_intensity.custom_steps.hyperparameters import Prior
from pymc_intensity.custom_steps.markov import forms as shapes
from pymc_intensity.custom_steps.markov.forms import Values

__all__ = ["Constant", "Exponential", "Form", "Line"]

FORMS: dict[str, type["Form"]] = {}
# The number of values in the default grid of fresh starting values. It is a judgement.
DEFAULT_GRID_SIZE = 24


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
@dataclass(frozen=True, eq=False, kw_only=True)
class Form:
    """A rate as a function of the time since the last jump. Subclass it to write your own.

    Declare up to four parameters as annotated attributes, the starting value first. Then give
    `rate` and its `integral` from 0, in arithmetic and NumPy functions of one argument, which
    Numba and PyTensor both understand. The rate must never be negative.

    Parameters
    ----------
    self_jumps : bool
        Whether a visit may be followed at once by another to the same form, which restarts it.
    fresh : bool
        Whether each visit draws its own starting value: from a gamma prior for a constant, and
        else from a grid. A list as the starting value is such a grid, and implies `fresh`.
    name : str
        In results and plots.

    Examples
    --------
    >>> class Aftershocks(Form):
    ...     start: float
    ...     delay: float
    ...
    ...     @staticmethod
    ...     def rate(elapsed, start, delay):
    ...         return start / (1 + elapsed / delay)
    ...
    ...     @staticmethod
    ...     def integral(elapsed, start, delay):
    ...         return start * delay * np.log1p(elapsed / delay)
    >>> Aftershocks(start=[10, 30], delay=pm.Gamma.dist(2, 4), self_jumps=True).parameters()
    ('start', 'delay')
    """

    code: ClassVar[int] = shapes.CUSTOM
    rate: ClassVar[Callable[..., Values]]
    integral: ClassVar[Callable[..., Values]]

    self_jumps: bool = False
    fresh: bool = False
    name: str | None = None

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            setattr(cls, name, getattr(cls, name, None))
        dataclass(frozen=True, eq=False, kw_only=True)(cls)
        if not 1 <= len(cls.parameters()) <= shapes.PARAMETERS:
            raise TypeError(
                f"{cls.__name__} must declare 1 to 4 parameters, as `start: float` does."
            )
        if not (hasattr(cls, "rate") and hasattr(cls, "integral")):
            raise TypeError(f"{cls.__name__} needs the static methods rate and integral.")
        if "code" not in vars(cls):
            cls.code = shapes.CUSTOM
        FORMS[cls.key()] = cls

    @classmethod
    def key(cls) -> str:
        """Return the name under which a result remembers this class."""
        return cls.__name__ if cls.code != shapes.CUSTOM else f"custom {cls.__name__}"

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        """Return the names of the form's parameters, the starting value first."""
        return tuple(entry.name for entry in fields(cls)[len(fields(Form)) :])

    def defaults(self, mean_rate: float, length: float) -> list[Any]:
        """Return the default prior or grid for each parameter, or None where there is none."""
        grid = 3 * mean_rate * (np.arange(DEFAULT_GRID_SIZE) + 0.5) / DEFAULT_GRID_SIZE
        shared = pm.Exponential.dist(0.5 / mean_rate)
        return [grid if self.fresh else shared, *[None] * (len(self.parameters()) - 1)]


class Constant(Form):
    """λ = `level`. By default its prior is exponential around twice the mean rate."""

    code = shapes.CONSTANT
    level: Prior | Sequence[float] | None = None

    @staticmethod
    def rate(elapsed: Values, level: Values) -> Values:
        return level + 0 * elapsed

    @staticmethod
    def integral(elapsed: Values, level: Values) -> Values:
        return level * elapsed

    def defaults(self, mean_rate: float, length: float) -> list[Any]:
        return [pm.Exponential.dist(0.5 / mean_rate)]


class Line(Form):
    """λ = `start` + `slope` × the time since the jump, and 0 once that is negative.

    By default the slope is normal, with a standard deviation of four mean rates per window.
    """

    code = shapes.LINE
    start: Prior | Sequence[float] | None = None
    slope: Prior | None = None
    rate = staticmethod(shapes.line_rate)
    integral = staticmethod(shapes.line_integral)

    def defaults(self, mean_rate: float, length: float) -> list[Any]:
        return [super().defaults(mean_rate, length)[0], pm.Normal.dist(0, 4 * mean_rate / length)]


class Exponential(Form):
    """λ = `start` × exp(`growth` × the time since the jump).

    By default the growth is normal, with a standard deviation of 4 per window.
    """

    code = shapes.EXPONENTIAL
    start: Prior | Sequence[float] | None = None
    growth: Prior | None = None
    rate = staticmethod(shapes.exponential_rate)
    integral = staticmethod(shapes.exponential_integral)

    def defaults(self, mean_rate: float, length: float) -> list[Any]:
        return [super().defaults(mean_rate, length)[0], pm.Normal.dist(0, 4 / length)]
