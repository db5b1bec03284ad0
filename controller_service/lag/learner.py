"""The learner for plants with lag, dead time and noisy sensors."""

import math

import numpy as np

from controller_service.lag import fit as lag
from controller_service.lag import history as past
from controller_service.lag import law as laws
from controller_service.lag.fit import DELAYS, MAX_TERMS, LagFit
from controller_service.lag.history import RUNGS, History, block, completed
from controller_service.lag.law import LagLaw
from controller_service.lag.model import STEP_BLOCKS
from controller_service.lag import scout as scouting
from controller_service.lag.scout import Scout
from controller_service.lag.sensors import Sensors, block_variance, note_reading
from controller_service.lag.structure import StructureSearch, challenge, refit, refit_at, simplest
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import most_delay, past_sample_limits

# The search's work is counted in blocks fitted: for a unit, for each state after each new block,
# and for setting a challenger up.
_UNIT_BLOCKS, _ROUND_BLOCKS, _SET_UP_BLOCKS = 300, 1200, 8
# At rest, the search and the design run only after every so many blocks.
_RESTING_BLOCKS = 32
_LAST_BLIND_RUNG = 6
_TROUBLED_BLOCKS = 48


class LagLearner(Workspace):
    """All signals are scaled. The caller fills `sample`, as `History` has it, and `reference`."""

    n: int
    m: int
    tunables: LagTunables
    sample: Vector
    reference: Vector
    history: History
    sensors: Sensors
    fits: tuple[LagFit, ...]
    search: StructureSearch
    law: LagLaw
    # The fits learn from blocks of 2^rung ticks.
    rung: int
    has_law: int
    # Whether the plant's answer is awaited, and for how many ticks the input has been asking.
    waiting: int
    waited: int
    least_rung: int
    hinted: int
    unread: int
    moved: int
    excuse: int
    deaf_until: int
    new_reference: int
    retest: int
    # Blocks of search still due, the state whose turn it is, and whether the law is out of date.
    credit: int
    row: int
    stale: int
    quiet: int
    surprised: int
    trouble: int
    scout: Scout
    KEPT = (
        *("sample", "history", "sensors", "fits", "search", "law", "rung", "has_law", "waiting"),
        *(
            "waited",
            "credit",
            "row",
            "stale",
            "quiet",
            "surprised",
            "unread",
            "moved",
            "excuse",
            "deaf_until",
            "retest",
        ),
        *("trouble", "scout"),
    )

    def __init__(self, n: int, m: int, tunables: LagTunables, generator: Generator) -> None:
        self.n, self.m, self.tunables = n, m, tunables
        order, delay = past_sample_limits(n)[0] + 1, most_delay(m)
        self.history, self.sensors = history, sensors = History(n, m), Sensors(n)
        unknowns = 1 + n * order + m * MAX_TERMS
        *fits, trial, scout = (LagFit(n, m, row % n, unknowns, tunables) for row in range(n + 2))
        self.fits = tuple(fits)
        self.search = StructureSearch(history, sensors, generator, trial, order, delay)
        self.scout = Scout(self.search, scout)
        self.law = LagLaw(self.fits, history, order, delay)
        self.sample, self.reference, self.waiting = np.zeros(n + m + 2), mx.zeros(n), 1

    @staticmethod
    def floats(n: int, m: int) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        order = past_sample_limits(n)[0] + 1
        unknowns = mx.padded(1 + n * order + m * MAX_TERMS)
        planned = mx.padded(n * (order + 1) + m * (most_delay(m) + MAX_TERMS))
        fits = (n + 2) * (unknowns**2 + 12 * (n + m) + past.BLOCKS + 200)
        return RUNGS * past.BLOCKS * (n + m + 2) + fits + 12 * planned**2 + 120 * (n + 1) * (m + 1)

    def is_sound(self) -> bool:
        """Whether loaded values keep the kernels, which check no bounds, within their arrays."""
        law, model, most = self.law, self.law.model, self.search.most_delay
        order, count = len(model.A), self.history.ticks
        low, high = (
            [1, 1, 0, 0, 0] + [0] * self.m,
            [order, MAX_TERMS, 2 * RUNGS, 1, 2] + [most] * self.m,
        )
        ranges = [
            *((low, fit.structure, high) for fit in self.fits),
            *((0, fit.next, count) for fit in self.fits),
            (0, [self.rung, model.rung, self.scout.rung], RUNGS - 1),
            (1, [model.order, model.taps], [order, MAX_TERMS]),
            (0, model.delay, most),
            (0, model.grip, STEP_BLOCKS),
            (0, law.regulator.ages, most + MAX_TERMS),
            (0, [law.observer.next, law.next_flip, self.row], 2**62),
        ]
        return all(np.all((np.array(a) <= b) & (np.array(b) <= c)) for a, b, c in ranges)


@kernel
def begin(learner: LagLearner) -> None:
    """`sample` is the first of a run. What has been learned is kept."""
    past.begin(learner.history, learner.sample)
    learner.waited = learner.unread = learner.scout.left = learner.excuse = learner.deaf_until = 0
    for i in range(learner.n):
        fit = learner.fits[i]
        if learner.has_law:
            lag.carry_over(fit, learner.history, learner.rung, learner.sensors.variance[i])
        else:
            learner.rung = learner.least_rung
            refit(learner.search, fit, learner.rung, 0, fit)
    if learner.has_law:
        _design(learner)


@kernel
def record(learner: LagLearner) -> None:
    """Add `sample` to the history."""
    history = learner.history
    if learner.sample[learner.n + learner.m]:
        note_reading(learner.sensors, learner.sample, block(history, 0, history.ticks - 1))
    past.append(history, learner.sample)
    learner.waited += 1
    learner.unread = 0 if learner.sample[learner.n + learner.m] else learner.unread + 1


@kernel
def learn(learner: LagLearner) -> bool:
    """Learn the blocks that have been completed. Returns whether there were any."""
    history, count = learner.history, completed(learner.history, learner.rung)
    if learner.fits[0].next == count:
        return False
    troubled, learner.surprised, worst = False, 0, 0
    excited, latest = learner.waiting != 0, block(history, learner.rung, count - 1)
    for i in range(learner.n):
        fit = learner.fits[i]
        if fit.next <= past.oldest(history, learner.rung):
            # It has been out of charge, and asleep.
            refit(learner.search, fit, learner.rung, 0, fit)
        fit.floor = (
            learner.tunables.t15 * block_variance(learner.sensors, i, 1 << learner.rung)
            + learner.tunables.accuracy**2
        )
        lag.catch_up(fit, history, learner.rung, fit.scores, -math.inf)
        excited |= (latest[i] - learner.reference[i]) ** 2 > learner.tunables.t8**2 * (
            block_noise(learner, i) + 0.0002
        )
        if abs(fit.error) > abs(learner.fits[worst].error):
            worst = i
        learner.surprised |= fit.unrest > fit.floor
        troubled |= fit.unrest + fit.noise > 20.0 * fit.floor
    learner.quiet = 0 if excited else learner.quiet + 1
    learner.trouble += troubled and not learner.waiting and error_size(learner, 3.0) > 1.0
    _send_scout(learner, worst, troubled)
    if learner.quiet < 2.0 * learner.tunables.patience * longest_grip(learner):
        learner.credit, learner.stale = _ROUND_BLOCKS * learner.n, 1
    learner.stale |= learner.quiet % _RESTING_BLOCKS == 0
    return True


@kernel
def block_noise(learner: LagLearner, i: int) -> float:
    """The variance of a block's mean. A quick plant's own motion passes for noise in `sensors`."""
    return min(block_variance(learner.sensors, i, 1 << learner.rung), learner.fits[i].noise)


@kernel
def is_at_rest(learner: LagLearner) -> bool:
    return learner.quiet > learner.tunables.patience * longest_grip(learner)


@kernel
def longest_grip(learner: LagLearner) -> float:
    grip = 1.0
    for i in range(learner.n):
        if lag.has_answered(learner.fits[i]):
            grip = max(grip, learner.law.model.grip[i])
    return grip


@kernel
def error_size(learner: LagLearner, deviations: float) -> float:
    """The largest error in the latest reading, less so many deviations of its noise."""
    error = 0.0
    for i in range(learner.n):
        noise = deviations * math.sqrt(learner.sensors.variance[i])
        error = max(error, abs(learner.reference[i] - learner.sample[i]) - noise)
    return error


@kernel
def has_answered(learner: LagLearner) -> bool:
    answered = False
    for i in range(learner.n):
        answered |= lag.has_answered(learner.fits[i])
    return answered


@kernel
def search(learner: LagLearner) -> int:
    """One unit of the search for structure. Returns how many models it tried."""
    tried, spent, trial = 0, 0, learner.search.trial
    while spent < min(_UNIT_BLOCKS, learner.credit):
        learner.row = (learner.row + 1) % learner.n
        challenge(learner.search, learner.fits[learner.row], learner.rung)
        spent += (trial.next - trial.start + _SET_UP_BLOCKS) * (
            1 + len(lag.covariance(trial)) // 12
        ) ** 2
        tried += 1
    learner.credit -= spent
    if learner.scout.left and (tried == 0 or learner.rung == 0):
        tried += 1
        if scouting.go_on(learner.scout):
            _hear_scout(learner)
    return tried


@kernel
def renew_law(learner: LagLearner) -> bool:
    """Design the law anew if that is due, and revise the stride. Returns whether it did."""
    block_ends = (learner.history.ticks + 1) & ((1 << learner.rung) - 1) == 0
    if not learner.stale or (learner.credit > 0 and not block_ends):
        return False
    if learner.waiting and learner.scout.left > 0 and not block_ends:
        return False
    learner.stale = 0
    learner.moved |= _has_moved(learner)
    if learner.history.ticks < learner.deaf_until:
        return False
    if not (has_answered(learner) and (learner.has_law or learner.moved)):
        _keep_dead_time_in_view(learner)
        return False
    _design(learner)
    if learner.has_law:
        _suit_stride_to_model(learner)
    return learner.has_law != 0


@kernel
def _has_moved(learner: LagLearner) -> bool:
    """A few samples of noise can pass for an answer, but not for a move as large as this."""
    history, moved = learner.history, False
    latest = block(history, learner.rung, completed(history, learner.rung) - 1)
    for i in range(learner.n):
        noise = learner.tunables.significance * math.sqrt(block_variance(learner.sensors, i, 1))
        moved |= abs(latest[i] - history.first[i]) > learner.tunables.t16 + noise
    return moved


@kernel
def _design(learner: LagLearner) -> None:
    for i in range(learner.n):
        fit = learner.fits[i]
        learner.law.noise[i] = block_noise(learner, i)
        learner.law.noise[i] += learner.tunables.t11 * (fit.noise - fit.floor)
    learner.has_law = laws.design(learner.law, learner.rung, error_size(learner, 3.0))
    learner.waiting, learner.excuse = not learner.has_law, 0


@kernel
def _send_scout(learner: LagLearner, row: int, troubled: bool) -> None:
    """`row` is the state whose fit was most surprised."""
    scout, rung = learner.scout, learner.rung
    if is_at_rest(learner):
        learner.trouble = scout.looks = 0
    elif scout.left:
        return
    elif learner.trouble > _TROUBLED_BLOCKS and rung < RUNGS - 1:
        learner.trouble = 0
        scouting.look_up(scout, row, rung)
    elif rung > 1 and (
        learner.waiting
        and learner.excuse == 0
        or (
            troubled
            and learner.trouble > 1
            and (longest_delay(learner) > 3.0 or not has_answered(learner))
        )
    ):
        scouting.look_down(scout, row, rung)


@kernel
def _hear_scout(learner: LagLearner) -> None:
    scout, tunables, now = learner.scout, learner.tunables, learner.history.ticks
    least = tunables.significance * (tunables.t9 if learner.has_law else 1.5)
    if not scouting.contradicts(scout, learner.fits[scout.fit.row], learner.rung, least):
        return
    if scout.rung > learner.rung:
        _forget_before(learner, 0, scout.rung)
        lag.copy_fit(learner.fits[scout.fit.row], scout.fit)
    else:
        # It may be chance. A new step test will tell, and if it fails the old data count again.
        learner.excuse = learner.search.most_delay << learner.rung >> 3
        learner.has_law, learner.waiting, learner.waited, learner.retest = 0, 1, 0, 1
        _forget_before(learner, now, 0)
    learner.stale = 1


@kernel
def _forget_before(learner: LagLearner, tick: int, rung: int) -> None:
    """Fit afresh on `rung`, from simple structures."""
    learner.rung, learner.credit, learner.scout.left = rung, _ROUND_BLOCKS * learner.n, 0
    for i in range(learner.n):
        simplest(learner.fits[i])
        refit(learner.search, learner.fits[i], rung, tick >> rung, learner.fits[i])


@kernel
def longest_delay(learner: LagLearner) -> float:
    delay = 0.0
    for i in range(learner.n):
        for j in range(learner.m):
            if lag.evidence(learner.fits[i], j) > learner.tunables.significance:
                delay = max(delay, learner.fits[i].structure[DELAYS + j])
    return delay


@kernel
def doubt_rest(learner: LagLearner) -> None:
    """The error has grown. Before the input is blamed, allow that it would have anyway."""
    if not learner.search.restless:
        learner.search.restless = 1
        _change_rung(learner, learner.rung)


@kernel
def _keep_dead_time_in_view(learner: LagLearner) -> None:
    """With no answer yet, any of the time waited may be dead time."""
    if learner.waiting and not learner.has_law:
        expired = 0 < learner.excuse < learner.waited
        if expired:
            learner.excuse, learner.waited = 0, learner.history.ticks
        rung = learner.least_rung
        while learner.waited >> rung > learner.search.most_delay and rung < _LAST_BLIND_RUNG:
            rung += 1
        if expired:
            _forget_before(learner, 0, rung)
            learner.credit *= 4
        elif rung != learner.rung:
            _change_rung(learner, rung)


@kernel
def _suit_stride_to_model(learner: LagLearner) -> None:
    """Aim at a few blocks in the shortest grip, with room for the longest dead time."""
    model, blocks, most = learner.law.model, learner.tunables.blocks, learner.search.most_delay
    grip, delay = math.inf, longest_delay(learner)
    for i in range(learner.n):
        if lag.has_answered(learner.fits[i]):
            grip = min(grip, model.grip[i])
    rung = learner.rung
    if (grip > 2.0 * blocks or delay > 0.9 * most) and rung < RUNGS - 1:
        rung += 1
    elif grip < 0.7 * blocks and delay < 0.35 * most and rung > 0:
        rung -= 1
    else:
        return
    for i in range(learner.n):
        fit, trial = learner.fits[i], learner.search.trial
        refit_at(learner.search, trial, fit, learner.rung, rung)
        # The finer rungs soon forget what the fit was learned from.
        if trial.start << rung > (fit.start + 2) << learner.rung and not lag.is_as_certain(
            trial, fit
        ):
            return
    _change_rung(learner, rung)


@kernel
def _change_rung(learner: LagLearner, rung: int) -> None:
    for i in range(learner.n):
        refit_at(learner.search, learner.fits[i], learner.fits[i], learner.rung, rung)
    learner.scout.left = 0
    learner.rung, learner.credit = rung, _ROUND_BLOCKS * learner.n
