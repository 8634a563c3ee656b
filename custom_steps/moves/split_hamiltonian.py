"""Hamiltonian steps for a target that is nearly standard normal, after Shahbaba et al. (2014).

The normal's own flow is a rotation, which is followed exactly. Only the rest of the force is given
in kicks, so a few steps make a quarter turn, and with it a nearly independent draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from pymc_intensity._types import Array
from pymc_intensity.custom_steps.bundle import Bundle
from pymc_intensity.custom_steps.compiled import helper
from pymc_intensity.custom_steps.moves.metropolis import SCALE, count_proposal
from pymc_intensity.custom_steps.numerics import random, vector

Problem = TypeVar("Problem")
# The acceptance rate toward which tuning steers the step. A judgement.
TARGET_ACCEPTANCE = 0.75
# The limit on the tuned step, in radians. It is more than a quarter turn needs.
LONGEST_ANGLE = 2.0


@dataclass(frozen=True, eq=False)
class Trajectory(Bundle):
    """The workspace of a trajectory. A step is shortened by a random share of up to `jitter[0]`.

    It makes about so many `quarters` of a turn.
    """

    position: Array
    momentum: Array
    gradient: Array
    most_steps: int
    jitter: Array
    quarters: int

    @classmethod
    def sized(cls, size: int, most_steps: int, jitter: float = 0.0, quarters: int = 1) -> Self:
        return cls(
            np.zeros(size), np.zeros(size), np.zeros(size), most_steps, np.array([jitter]), quarters
        )


@helper
def _steps_of_a_turn(rng: Array, trajectory: Trajectory, scale: float) -> tuple[int, float]:
    """Draw the number of steps and the angle of each, which is about `scale`."""
    scale *= 1 - trajectory.jitter[0] * random.uniform(rng)
    turn = math.pi / 2 * (0.8 + 0.4 * random.uniform(rng))
    steps = math.ceil(min(trajectory.quarters * turn / scale, trajectory.most_steps))
    return steps, min(trajectory.quarters * turn / steps, scale * turn / 1.5)


@helper
def _kick(trajectory: Trajectory, time: float) -> None:
    """Change the momentum by the part of the force that the rotation leaves out."""
    position, momentum, gradient = trajectory.position, trajectory.momentum, trajectory.gradient
    for k in range(len(position)):
        momentum[k] += time * (gradient[k] + position[k])


@helper
def _rotate(trajectory: Trajectory, angle: float) -> None:
    position, momentum = trajectory.position, trajectory.momentum
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(position)):
        x, v = position[k], momentum[k]
        position[k], momentum[k] = cosine * x + sine * v, cosine * v - sine * x


@helper
def update(
    rng: Array,
    log_target: Callable[[Problem, Array, Array], float],
    problem: Problem,
    x: Array,
    trajectory: Trajectory,
    move: Array,
    tune: bool,
) -> tuple[float, bool]:
    """Move x in place. Returns the `log_target` there, and whether it moved.

    `log_target(problem, x, gradient)` is a helper that also fills the gradient. The move is exact
    even if that gradient is not.
    """
    position, momentum = trajectory.position, trajectory.momentum
    for k in range(len(x)):
        position[k], momentum[k] = x[k], random.normal(rng)
    move[SCALE] = min(move[SCALE], LONGEST_ANGLE)
    steps, angle = _steps_of_a_turn(rng, trajectory, move[SCALE])
    first_energy = vector.dot(momentum, momentum) / 2
    first = last = 0.0
    for done in range(steps + 1):
        last = log_target(problem, position, trajectory.gradient)
        if done == 0:
            first = last
        _kick(trajectory, angle if 0 < done < steps else angle / 2)
        if done < steps:
            _rotate(trajectory, angle)
    last_energy = vector.dot(momentum, momentum) / 2
    accepted = random.accept(rng, (last - last_energy) - (first - first_energy))
    count_proposal(move, accepted, tune, TARGET_ACCEPTANCE)
    if not accepted:
        return first, False
    vector.copy(position, x)
    return last, True
