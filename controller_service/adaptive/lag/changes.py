"""Telling the user that the plant has changed. Control does not depend on it."""

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.law import LagLaw
from controller_service.adaptive.lag.model import STEP_BLOCKS
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

# Models this many blocks apart are compared, by their step responses after this many rise_times.
_BLOCKS_APART, _RISE_TIMES = 32, 3.0
# Differences, as shares of the smaller response: of models that agree, and of a change.
_AGREEMENT, _CHANGE = 0.1, 0.4


class ChangeWatch(Workspace):
    """Step responses (n, m) after `ticks` (n,): the last that held steady, and the latest."""

    ticks: Vector
    known: Matrix
    latest: Matrix
    now: Matrix
    surprised: int
    blocks: int
    KEPT = ("ticks", "known", "latest", "surprised", "blocks")

    def __init__(self, n: int, m: int) -> None:
        self.ticks = np.zeros(n)
        self.known, self.latest, self.now = np.zeros((3, n, m))


@kernel
def has_changed(watch: ChangeWatch, law: LagLaw, at_rest: bool) -> bool:
    """Whether, after a surprise, the model has come to rest far from where it was."""
    if watch.blocks < _BLOCKS_APART:
        return False
    model, changed, watch.blocks = law.model, False, 0
    stride = 1 << model.level
    for i in range(model.n):
        known, latest, now = watch.known[i], watch.latest[i], watch.now[i]
        unknown = _size(known) == 0.0
        if unknown and _size(latest) == 0.0:
            watch.ticks[i] = _RISE_TIMES * model.rise_time[i] * stride
        place, certain = min(watch.ticks[i] / stride, STEP_BLOCKS - 2.0), False
        for j in range(model.m):
            before, after = model.step[j, int(place), i], model.step[j, int(place) + 1, i]
            now[j] = before + place % 1.0 * (after - before)
            certain |= lag.is_certain(law.fits[i], j)
        if certain and _differ_by(now, latest) < _AGREEMENT:
            moved = not unknown and _differ_by(now, known) > _CHANGE
            changed |= moved and watch.surprised != 0
            if moved or (at_rest if unknown else not watch.surprised):
                for j in range(model.m):
                    known[j] = now[j]
        for j in range(model.m):
            latest[j] = now[j] * certain
    watch.surprised &= not changed
    return changed


@kernel
def _size(response: Array) -> float:
    size = 0.0
    for j in range(len(response)):
        size = max(size, abs(response[j]))
    return size


@kernel
def _differ_by(a: Array, b: Array) -> float:
    difference = 0.0
    for j in range(len(a)):
        difference = max(difference, abs(a[j] - b[j]))
    return difference / min(_size(a), _size(b))
