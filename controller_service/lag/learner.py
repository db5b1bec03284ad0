"""The learner for plants with lag, dead time and noisy sensors."""

import math

import numpy as np

from controller_service.lag import fit as lag
from controller_service.lag import history as past
from controller_service.lag import law as laws
from controller_service.lag import step_test
from controller_service.lag.fit import DELAYS, MAX_TERMS, SMOOTHING, LagFit
from controller_service.lag.history import BLOCKS, RUNGS, History, block, completed
from controller_service.lag.law import LagLaw
from controller_service.lag.model import LagModel, measure_grip, set_row
from controller_service.lag.sensors import Sensors, block_variance, note_reading
from controller_service.lag.step_test import StepTest
from controller_service.lag.structure import StructureSearch, bound_structure, challenge, refit
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

_UNIT_BLOCKS = 300
_ROUND_BLOCKS = 1200


class LagLearner(Workspace):
    n: int
    m: int
    tunables: LagTunables
    history: History
    sensors: Sensors
    fits: tuple[LagFit, ...]
    search: StructureSearch
    model: LagModel
    law: LagLaw
    test: StepTest
    rung: int
    testing: int
    has_law: int
    credit: int
    stale: int
    row: int
    quiet: int
    tested_from: int
    sample: Vector
    reference: Vector
    least: Vector
    greatest: Vector
    low: Vector
    high: Vector
    bound_low: Vector
    bound_high: Vector
    u: Vector
    KEPT = ("history",)

    def __init__(self, n: int, m: int, seed: int) -> None:
        self.n, self.m, self.tunables = n, m, LagTunables()
        order, delay = MAX_TERMS, 24
        most = 1 + n * order + m * MAX_TERMS
        self.history, self.sensors = History(n, m), Sensors(n)
        *fits, trial = (LagFit(n, m, row, most, self.tunables) for row in range(n + 1))
        self.fits = tuple(fits)
        self.search = StructureSearch(self.history, self.sensors, Generator(seed), trial, order, delay)
        self.model, self.test = LagModel(n, m), StepTest(m, self.tunables)
        self.law = LagLaw(self.model, self.history, self.tunables, order, delay)
        self.sample, self.reference, self.u = np.zeros(n + m + 1), mx.zeros(n), self.law.wanted
        self.least, self.greatest, self.low, self.high = np.zeros((4, m))
        self.bound_low, self.bound_high = np.zeros((2, m))


@kernel
def begin(learner: LagLearner) -> None:
    past.begin(learner.history, learner.sample)
    for j in range(learner.m):
        learner.least[j] = learner.greatest[j] = learner.sample[learner.n + j]
    for i in range(learner.n):
        refit(learner.search, learner.fits[i], 0, 0, learner.fits[i])


@kernel
def learn(learner: LagLearner) -> None:
    history, n = learner.history, learner.n
    if learner.sample[n + learner.m]:
        note_reading(learner.sensors, learner.sample, block(history, 0, history.ticks - 1))
    past.append(history, learner.sample)
    if history.ticks & ((1 << learner.rung) - 1):
        return
    excited = learner.testing != 0
    latest = block(history, learner.rung, completed(history, learner.rung) - 1)
    grip = 0.0
    for i in range(n):
        fit = learner.fits[i]
        lag.catch_up(fit, history, learner.rung, fit.scores)
        excited |= (latest[i] - learner.reference[i]) ** 2 > 0.1 + 9.0 * fit.floor
        grip = max(grip, learner.model.grip[i])
    learner.quiet = 0 if excited else learner.quiet + 1
    if learner.quiet < 3.0 * grip or learner.quiet % 32 == 0:
        learner.credit, learner.stale = _ROUND_BLOCKS * n, 1
    if learner.has_law:
        answered = block(history, learner.model.rung, completed(history, learner.model.rung) - 1 - int(grip))
        for j in range(learner.m):
            learner.least[j] = min(learner.least[j], answered[n + j])
            learner.greatest[j] = max(learner.greatest[j], answered[n + j])


@kernel
def search(learner: LagLearner) -> int:
    tried, spent = 0, 0
    learner.search.restarts = learner.has_law
    while spent < min(_UNIT_BLOCKS, learner.credit):
        learner.row = (learner.row + 1) % learner.n
        challenge(learner.search, learner.fits[learner.row], learner.rung)
        spent += learner.search.trial.next - learner.search.trial.start + 8
        tried += 1
    learner.credit -= spent
    return tried


@kernel
def replan(learner: LagLearner) -> None:
    history, model, law = learner.history, learner.model, learner.law
    block_ends = (history.ticks + 1) & ((1 << learner.rung) - 1) == 0
    if not learner.stale or (learner.credit > 0 and not block_ends):
        return
    learner.stale = 0
    answered = False
    for i in range(learner.n):
        answered |= lag.has_answered(learner.fits[i])
    if not answered:
        if learner.testing and learner.test.ticks >> learner.rung > learner.search.most_delay:
            _change_rung(learner, 1)
        return
    model.rung, model.order, model.taps = learner.rung, 1, 1
    for i in range(learner.n):
        set_row(model, learner.fits[i], learner.fits[i].theta)
        law.noise[i] = block_variance(learner.sensors, i, 1 << learner.rung)
    measure_grip(model, 1.0)
    learner.has_law = laws.design(law)
    learner.testing = 0
    grip, delay = math.inf, 0.0
    for i in range(learner.n):
        grip = min(grip, model.grip[i])
        for j in range(learner.m):
            delay = max(delay, model.delay[i, j] * (lag.certainty(learner.fits[i], j) > learner.tunables.significance))
    most = learner.search.most_delay
    if grip > 2.0 * learner.tunables.blocks or delay >= most - 2:
        _change_rung(learner, 1)
    elif grip < 0.7 * learner.tunables.blocks and delay < 0.35 * most:
        _change_rung(learner, -1)


@kernel
def _change_rung(learner: LagLearner, step: int) -> None:
    if not 0 <= learner.rung + step < RUNGS:
        return
    learner.rung += step
    for i in range(learner.n):
        fit = learner.fits[i]
        fit.structure[SMOOTHING] -= 2 * step
        for j in range(learner.m):
            fit.structure[DELAYS + j] = int(fit.structure[DELAYS + j] * 2.0**-step)
        bound_structure(learner.search, fit.structure)
        refit(learner.search, fit, learner.rung, int(fit.start * 2.0**-step), fit)
    learner.credit, learner.stale = _ROUND_BLOCKS * learner.n, 0


@kernel
def act(learner: LagLearner, low: Array, high: Array) -> None:
    n, m, u, test = learner.n, learner.m, learner.u, learner.test
    if learner.testing or not learner.has_law:
        error, signed = 0.0, 0.0
        for i in range(n):
            off = learner.reference[i] - learner.sample[i]
            error = max(error, abs(off) - 3.0 * math.sqrt(learner.sensors.variance[i]))
            signed += off
        if not learner.testing:
            step_test.begin(test, learner.sample[n:], error, math.copysign(1.0, signed))
            learner.testing = error > 0.1
        if learner.testing:
            step_test.climb(test, error, learner.low, learner.high, u)
        else:
            mx.copy_vector(learner.u[:m], test.base)
        return
    for j in range(m):
        step = max(test.height, learner.tunables.widening * (learner.greatest[j] - learner.least[j]))
        learner.bound_low[j] = min(max(learner.least[j] - step, low[j]), high[j])
        learner.bound_high[j] = max(min(learner.greatest[j] + step, high[j]), low[j])
    laws.demand(learner.law, learner.reference, learner.low, learner.high)
    laws.solve_box(learner.law, learner.law.H, u, learner.bound_low, learner.bound_high)
