"""The state of the learner for plants with lag, dead time and noisy sensors, and what it knows."""

import math

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.detuning import SHARES
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import BLOCKS, LEVELS, History
from controller_service.adaptive.lag.law import LagLaw
from controller_service.adaptive.lag.load_timing import LoadTiming
from controller_service.adaptive.lag.model import STEP_BLOCKS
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
# In scales: a move or an error that is worth acting on, and one that is hardly worth noticing.
MOVE, LEAST_MOVE = 0.5, 0.1
# A rise time outside these is that of a model which has yet to find its level.
_LEAST_RISE_BLOCKS, _MOST_RISE_BLOCKS = 3.0, 28.0
# A slow tail may take so many timeouts to die away.
_WINDOW_TIMEOUTS = 4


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
    load_timing: LoadTiming
    law: LagLaw
    has_law: int
    # The fits learn from blocks of 2^level ticks. Without a model, the level is at least this.
    level: int
    least_level: int
    # The ticks for which an answer has been awaited, and how many laws have been designed.
    waited: int
    designs: int
    # Whether the readings have clearly moved, without which there is no first model.
    has_answered: int
    # Blocks of search still due, the state whose turn it is, and whether the law is out of date.
    credit: int
    row: int
    stale: int
    # Ticks since the last reading.
    unread: int
    # Whether a soft limit is holding the input back, so that an error is no fault of the model.
    held_back: int
    # The measured loads when they last counted as moved.
    load_anchor: Vector
    load_moved: int
    KEPT = (
        *("sample", "reference", "anchor", "history", "sensors", "fits", "search", "law"),
        *("has_law", "level", "waited", "designs", "credit", "row", "stale", "unread"),
        *("held_back", "load_anchor", "load_timing", "has_answered"),
    )

    def __init__(self, n: int, m: int, tunables: LagTunables, seed: int, loads: int = 0) -> None:
        self.n, self.m, self.tunables = n, m, tunables
        self.history, self.sensors = History(n, m + loads), Sensors(n)
        self.sample, self.reference = np.zeros_like(self.history.first), mx.zeros(n)
        (self.anchor, self.free), self.load_anchor = np.zeros((2, n)), np.zeros(loads)
        order, delay, unknowns = _limits(n, m, loads)
        self.fits = tuple(LagFit(n, m, row, unknowns, tunables, loads) for row in range(n))
        trial = self.fits[0].blank()
        self.search = StructureSearch(self.history, self.sensors, trial, (order, delay), seed)
        self.load_timing = LoadTiming(self.history, trial, delay)
        self.law = LagLaw(self.fits, self.history, order, delay)

    @staticmethod
    def floats(n: int, m: int, loads: int, copies: int) -> int:
        """An upper bound on the memory that one of these takes with `copies` of its fits."""
        order, delay, unknowns = _limits(n, m, loads)
        m += loads
        planned = mx.padded(n * (order + 1) + m * (delay + MAX_TERMS))
        fits = (n * (1 + copies) + 1) * (mx.padded(unknowns) ** 2 + 24 * (n + m) + 2 * BLOCKS)
        return (
            LEVELS * BLOCKS * (n + m + 2)
            + fits
            + 12 * planned**2
            + 24 * BLOCKS
            + 6 * (2 * n + m) ** 2
            + 120 * (n + 1) * (m + 1)
        )

    def is_sound(self, stored: list[LagFit]) -> bool:
        """Whether loaded values keep the kernels, which check no bounds, within their arrays."""
        law, model, (order, delay, _) = self.law, self.law.model, _limits(self.n, self.m, 0)
        low = [1, 1, 0, 0, 0] + [0] * model.width
        high = [order, MAX_TERMS, LEVELS, 1, TAKEN_OVER] + [delay] * model.width
        fits, ticks = (*self.fits, *stored), self.history.ticks
        ranges = [
            (low, [fit.structure for fit in fits], high),
            (0, [*(fit.row for fit in fits), self.row], self.n - 1),
            (0, [*(fit.next for fit in self.fits), law.next_flip], max(ticks, law.shift.size)),
            (0, [self.level, model.level, law.estimate.level], LEVELS - 1),
            (1, [model.order, model.taps], [order, MAX_TERMS]),
            (1, [law.estimate.order, law.estimate.taps], [order, MAX_TERMS]),
            (0, [model.delay, law.estimate.delay], delay),
            (0, [model.rise_time, law.estimate.rise_time], STEP_BLOCKS),
            (0, [law.detuning.chosen, law.detuning.rival], len(SHARES) - 1),
            (0, law.regulator.ages, delay + MAX_TERMS),
            (0, [ticks, law.observer.next], 2**53),
            (-BLOCKS, [(fit.start, fit.scored_from, fit.surprised_at) for fit in fits], 2**53),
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
def is_reversed(learner: LagLearner) -> bool:
    """Whether some fit goes against the known direction."""
    against = False
    for i in range(learner.n):
        for j in range(learner.m):
            against |= learner.search.known[i, j] * lag.effect(learner.fits[i], j) < 0.0
    return against


@kernel
def note_direction(learner: LagLearner, holds: bool) -> None:
    """The law has held a set-point, or else its direction is in doubt."""
    for i in range(learner.n):
        for j in range(learner.m):
            # With several inputs, a weak one's sign may rightly change.
            main = learner.n <= learner.m and lag.relative_size(learner.fits[i], j) > 0.5
            learner.search.known[i, j] = holds * main * learner.search.acted_on[i, j]
            learner.search.acted_on[i, j] *= holds


@kernel
def is_complete(learner: LagLearner, times: float) -> bool:
    """Whether every state with a set-point follows some input, or as many as can, by so many
    `times` the significance."""
    known, needed = 0, 0.0
    for i in range(learner.n):
        known += lag.best_evidence(learner.fits[i]) > times * learner.tunables.significance
        needed += 1.0 - learner.free[i]
    return known >= min(needed, learner.m)


@kernel
def longest_rise_time(learner: LagLearner) -> float:
    """In blocks, of the states that have answered."""
    rise_time = 1.0
    for i in range(learner.n):
        if lag.is_significant(learner.fits[i]):
            rise_time = max(rise_time, learner.law.model.rise_time[i])
    return rise_time


@kernel
def timeout(learner: LagLearner) -> int:
    """The ticks that the law is given to show what it does."""
    blocks = min(max(longest_rise_time(learner), _LEAST_RISE_BLOCKS), _MOST_RISE_BLOCKS)
    return int(learner.tunables.timeout * blocks) << learner.law.model.level


@kernel
def window(learner: LagLearner) -> int:
    """For how many ticks after an excitation its answer is still in the data."""
    if learner.has_law:
        return _WINDOW_TIMEOUTS * timeout(learner)
    return STEP_BLOCKS << learner.level


@kernel
def swings(learner: LagLearner, crossings: int) -> float:
    """Crossings of the set-point per state. With more states than inputs they do not count, since
    some swing on purpose to move the others."""
    return crossings / learner.n if learner.n <= learner.m else 0.0


@kernel
def resting_error(learner: LagLearner) -> float:
    """How far from the set-point the plant will stay, as far as is known."""
    error = 0.0
    for i in range(learner.n if learner.has_law else 0):
        away = abs(learner.law.target.x[i] - learner.reference[i])
        error = max(error, (1.0 - learner.free[i]) * away)
    return error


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
