"""The state of the learner for plants with lag, dead time and noisy sensors, and what it knows."""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import BLOCKS, LEVELS, History
from controller_service.adaptive.lag.law import LagLaw
from controller_service.adaptive.lag.load_timing import LoadTiming
from controller_service.adaptive.lag.model import STEP_BLOCKS
from controller_service.adaptive.lag.scout import Scout
from controller_service.adaptive.lag.search import StructureSearch
from controller_service.adaptive.lag.sensors import Sensors, block_variance
from controller_service.adaptive.lag.structure import DELAYS, MAX_TERMS, TAKEN_OVER
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import most_delay, past_sample_limits

# The search's work is counted in blocks fitted. Each state is due this much after a new block.
ROUND_BLOCKS = 1200
_NOISE_DEVIATIONS = 3.0


class LagLearner(Workspace):
    """All signals are scaled. The caller fills in the first four on each tick."""

    # As `History` has it.
    sample: Vector
    reference: Vector
    new_reference: int
    # The set-point when it last counted as new.
    anchor: Vector
    # Per state, 1 if it has no set-point.
    free: Vector

    n: int
    m: int
    tunables: LagTunables
    history: History
    sensors: Sensors
    fits: tuple[LagFit, ...]
    search: StructureSearch
    scout: Scout
    load_timing: LoadTiming
    law: LagLaw
    has_law: int
    # The fits learn from blocks of 2^level ticks. Without a model, the level is at least this.
    level: int
    least_level: int
    # Whether the plant's answer is awaited, for how many ticks it has been, and the tick before
    # which none is accepted. No first answer counts until a reading has really moved.
    waiting: int = 1
    waited: int
    deaf_until: int
    moved: int
    # For so many ticks of waiting, only new data count. Setting it asks for a new step test.
    second_chance: int
    wants_test: int
    awoke: int
    # Blocks of search still due, the state whose turn it is, and whether the law is out of date.
    credit: int
    row: int
    stale: int
    # Ticks since the last reading, blocks since the last error beyond the noise, and blocks since
    # then in which the model was failing.
    unread: int
    quiet: int
    trouble: int
    surprised: int
    # Whether the model has ever brought the plant to rest.
    has_rested: int
    # Whether a soft limit is holding the input back, so that an error is no fault of the model.
    held_back: int
    # The measured loads when they last counted as moved.
    load_anchor: Vector
    KEPT = (
        *("sample", "reference", "history", "sensors", "fits", "search", "scout", "law", "has_law"),
        *("level", "waiting", "waited", "deaf_until", "moved", "second_chance", "wants_test"),
        *("credit", "row", "stale", "unread", "quiet", "trouble", "surprised", "has_rested"),
        *("awoke", "anchor", "held_back", "load_anchor", "load_timing"),
    )

    def __init__(self, n: int, m: int, tunables: LagTunables, seed: int, loads: int = 0) -> None:
        self.n, self.m, self.tunables = n, m, tunables
        self.history, self.sensors = History(n, m + loads), Sensors(n)
        self.sample, self.reference = np.zeros_like(self.history.first), mx.zeros(n)
        (self.anchor, self.free), self.load_anchor = np.zeros((2, n)), np.zeros(loads)
        order, delay, unknowns = _limits(n, m, loads)
        *fits, trial, scout = (
            LagFit(n, m, row % n, unknowns, tunables, loads) for row in range(n + 2)
        )
        self.fits = tuple(fits)
        self.search = StructureSearch(self.history, self.sensors, trial, (order, delay), seed)
        self.scout = Scout(self.search, scout)
        self.load_timing = LoadTiming(self.history, trial, delay)
        self.law = LagLaw(self.fits, self.history, order, delay)

    @staticmethod
    def floats(n: int, m: int, loads: int) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        order, delay, unknowns = _limits(n, m, loads)
        m += loads
        planned = mx.padded(n * (order + 1) + m * (delay + MAX_TERMS))
        fits = (n + 2) * (mx.padded(unknowns) ** 2 + 24 * (n + m) + 2 * BLOCKS)
        return (
            LEVELS * BLOCKS * (n + m + 2)
            + fits
            + 12 * planned**2
            + 3 * BLOCKS
            + 120 * (n + 1) * (m + 1)
        )

    def is_sound(self) -> bool:
        """Whether loaded values keep the kernels, which check no bounds, within their arrays."""
        law, model, (order, delay, _) = self.law, self.law.model, _limits(self.n, self.m, 0)
        low = [1, 1, 0, 0, 0] + [0] * model.width
        high = [order, MAX_TERMS, LEVELS, 1, TAKEN_OVER] + [delay] * model.width
        fits, ticks = (*self.fits, self.scout.fit), self.history.ticks
        ranges = [
            (low, [fit.structure for fit in fits], high),
            (0, [*(fit.row for fit in fits), self.row], self.n - 1),
            (0, [*(fit.next for fit in self.fits), law.next_flip], max(ticks, law.shift.size)),
            (0, [self.level, model.level, self.scout.level], LEVELS - 1),
            (1, [model.order, model.taps], [order, MAX_TERMS]),
            (1, [law.estimate.order, law.estimate.taps], [order, MAX_TERMS]),
            (0, [model.delay, law.estimate.delay], delay),
            (0, model.rise_time, STEP_BLOCKS),
            (0, law.regulator.ages, delay + MAX_TERMS),
            (0, [ticks, law.observer.next], 2**53),
            (-BLOCKS, [(fit.start, fit.surprised_at) for fit in fits], 2**53),
        ]
        return all(np.all((np.array(a) <= b) & (np.array(b) <= c)) for a, b, c in ranges)


def _limits(n: int, m: int, loads: int) -> tuple[int, int, int]:
    """The highest order, the longest dead time in blocks, and the most coefficients of a fit."""
    order = past_sample_limits(n)[0] + 1
    return order, most_delay(m), 1 + n * order + (m + loads) * MAX_TERMS


@kernel
def is_significant(learner: LagLearner) -> bool:
    answered = False
    for i in range(learner.n):
        answered |= lag.is_significant(learner.fits[i])
    return answered


@kernel
def is_at_rest(learner: LagLearner) -> bool:
    return learner.quiet > learner.tunables.timeout * longest_rise_time(learner)


@kernel
def longest_rise_time(learner: LagLearner) -> float:
    """In blocks, of the states that have answered."""
    rise_time = 1.0
    for i in range(learner.n):
        if lag.is_significant(learner.fits[i]):
            rise_time = max(rise_time, learner.law.model.rise_time[i])
    return rise_time


@kernel
def longest_delay(learner: LagLearner) -> float:
    """In blocks, of the inputs that have an effect."""
    delay = 0.0
    for i in range(learner.n):
        for j in range(learner.m):
            if lag.evidence(learner.fits[i], j) > learner.tunables.significance:
                delay = max(delay, learner.fits[i].structure[DELAYS + j])
    return delay


@kernel
def block_noise(learner: LagLearner, i: int) -> float:
    """The variance of a block's mean. A quick plant's own motion passes for noise in `sensors`."""
    return min(block_variance(learner.sensors, i, 1 << learner.level), learner.fits[i].noise)


@kernel
def error(learner: LagLearner, i: int) -> float:
    """x_ref − x for the latest reading."""
    return learner.reference[i] - learner.sample[i]


@kernel
def noise_band(learner: LagLearner, i: int) -> float:
    """How far noise takes a single reading."""
    return _NOISE_DEVIATIONS * math.sqrt(learner.sensors.variance[i])


@kernel
def largest_error(learner: LagLearner) -> float:
    size = 0.0
    for i in range(learner.n):
        size = max(size, abs(error(learner, i)))
    return size


@kernel
def real_error(learner: LagLearner) -> float:
    """The largest error, less what noise could account for."""
    size = 0.0
    for i in range(learner.n):
        size = max(size, abs(error(learner, i)) - noise_band(learner, i))
    return size
