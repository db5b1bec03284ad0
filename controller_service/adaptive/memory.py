"""The models that have held the plant at a set-point, one for each operating point.

They serve twice: as the prior when the set-point comes back, and as the model to go back to when a
newer one fails its trial.
"""

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import learning
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.model import STEP_BLOCKS, LagModel
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace

# So many models are kept, and fewer of a large plant, so that they hold this many states in all.
_MOST_POINTS, _MOST_STATES = 6, 24
# Set-points within this many scales of each other are one operating point.
SAME_POINT = 2.0
# Models are compared by their step responses after this many rise times, and differ if those do by
# this share of the smaller.
_RISE_TIMES, _DIFFERENT = 3.0, 0.4
NOWHERE = _FAILED = -1


class OperatingPoint(Workspace):
    """A scaled set-point (n,), its fits, and their step response (n, m) after `ticks` (n,)."""

    reference: Vector
    fits: tuple[LagFit, ...]
    level: int
    ticks: Vector
    response: Matrix
    # Counts up with each model that is stored. 0 marks a free place, and −1 a model that has
    # failed, which serves only to tell whether the plant has changed.
    serial: int
    KEPT = ("reference", "fits", "level", "ticks", "response", "serial")

    def __init__(self, learner: LagLearner) -> None:
        self.reference, self.ticks = np.zeros((2, learner.n))
        self.fits = tuple(fit.blank() for fit in learner.fits)
        self.response = np.zeros((learner.n, learner.m))


class Memory(Workspace):
    points: tuple[OperatingPoint, ...]
    stored: int
    KEPT = ("points", "stored")

    def __init__(self, learner: LagLearner) -> None:
        self.points = tuple(OperatingPoint(learner) for _ in range(places(learner.n)))


def places(n: int) -> int:
    return min(max(_MOST_STATES // n, 1), _MOST_POINTS)


@kernel
def find(memory: Memory, learner: LagLearner, within: float, least_serial: int) -> int:
    """The place of the operating point nearest to the set-point, or NOWHERE."""
    found, least = NOWHERE, within
    for k in range(len(memory.points)):
        point, distance = memory.points[k], 0.0
        for i in range(learner.n):
            away = abs(point.reference[i] - learner.reference[i])
            distance = max(distance, (1.0 - learner.free[i]) * away)
        if point.serial and point.serial >= least_serial and distance < least:
            found, least = k, distance
    return found


@kernel
def find_other(memory: Memory, learner: LagLearner) -> int:
    """That of the set-point itself, but only if its model is sound and not the one in use."""
    k = find(memory, learner, SAME_POINT, 1)
    return k if k != NOWHERE and _differs(memory.points[k], learner.law.estimate) else NOWHERE


@kernel
def store(memory: Memory, learner: LagLearner) -> bool:
    """Keep the model in use. Returns whether it shows that the plant has changed."""
    k = find(memory, learner, SAME_POINT, _FAILED)
    changed = k != NOWHERE and _differs(memory.points[k], learner.law.estimate)
    for other in range(len(memory.points) if changed else 0):
        memory.points[other].serial = 0
    if k == NOWHERE:
        k = 0
        for other in range(len(memory.points)):
            k = other if memory.points[other].serial < memory.points[k].serial else k
    point, model = memory.points[k], learner.law.estimate
    memory.stored += 1
    point.serial, point.level = memory.stored, learner.level
    for i in range(learner.n):
        lag.copy_fit(point.fits[i], learner.fits[i])
        point.reference[i] = learner.reference[i]
        point.ticks[i] = _RISE_TIMES * model.rise_time[i] * (1 << model.level)
        for j in range(learner.m):
            point.response[i, j] = _step_at(model, i, j, point.ticks[i])
    return changed


@kernel
def discard(memory: Memory, learner: LagLearner) -> None:
    """Mark the stored models that are like the one in use, which has failed."""
    for k in range(len(memory.points)):
        point = memory.points[k]
        if point.serial and not _differs(point, learner.law.estimate):
            point.serial = _FAILED


@kernel
def recall(memory: Memory, learner: LagLearner, k: int) -> None:
    learning.inherit(learner, memory.points[k].fits, memory.points[k].level)


@kernel
def _differs(point: OperatingPoint, model: LagModel) -> bool:
    differs = False
    for i in range(model.n):
        kept = now = gap = 0.0
        for j in range(model.m):
            response = _step_at(model, i, j, point.ticks[i])
            kept, now = max(kept, abs(point.response[i, j])), max(now, abs(response))
            gap = max(gap, abs(response - point.response[i, j]))
        differs |= lag.is_significant(point.fits[i]) and gap > _DIFFERENT * min(kept, now)
    return differs


@kernel
def _step_at(model: LagModel, i: int, j: int, ticks: float) -> float:
    place = min(max(ticks / (1 << model.level) - 1.0, 0.0), STEP_BLOCKS - 2.0)
    whole = int(place)
    before, after = model.step[j, whole, i], model.step[j, whole + 1, i]
    return before + (place - whole) * (after - before)
