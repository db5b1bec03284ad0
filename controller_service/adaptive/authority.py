"""How far the lag learner's law may take the inputs.

A model is evidence only for inputs that the plant has had time to answer. If those span s, the law
may go w·s beyond them, so a model that is wrong is found out before it has done w + 1 times what
has already been seen. Until the law has reached a set-point, w is 1.
"""

import math

import numpy as np

from controller_service.adaptive.lag import learner as knows
from controller_service.adaptive.lag.history import LEVELS, block
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array

# Under a law, a test is this share of the span of inputs in use.
TEST_SHARE = 0.1


class Authority(Workspace):
    """All inputs are scaled, and (m,)."""

    # The inputs that have been answered lie between these. Those before `since` do not count.
    least: Vector
    greatest: Vector
    since: int
    # The law may always go this far beyond them.
    least_step: Vector
    # Their span before the last restart, for which the law stays designed.
    former_span: Vector
    # Until the law has brought the reading to its set-point, the ticks that an input is given to be
    # answered. 0 afterwards, when the rise time serves.
    answer_ticks: int
    # Whether the plant may be a balanced one. If its model runs away, there is no time to wait.
    may_balance: int
    # How far the law may go, and the same within this tick's limits.
    trusted_low: Vector
    trusted_high: Vector
    low: Vector
    high: Vector
    KEPT = ("least", "greatest", "since", "least_step", "former_span", "answer_ticks")

    def __init__(self, m: int) -> None:
        self.least, self.greatest, self.least_step, self.low, self.high = np.zeros((5, m))
        self.trusted_low, self.trusted_high, self.former_span = np.zeros((3, m))


@kernel
def withdraw(authority: Authority, learner: LagLearner) -> None:
    """Begin again from the input in force."""
    authority.since = learner.history.ticks
    for j in range(learner.m):
        authority.least[j] = authority.greatest[j] = learner.sample[learner.n + j]


@kernel
def restart(authority: Authority, learner: LagLearner) -> None:
    """The plant has been away, and may not be the one that the model knows."""
    for j in range(learner.m):
        span = authority.greatest[j] - authority.least[j]
        authority.former_span[j] = max(authority.former_span[j], span)
    withdraw(authority, learner)


@kernel
def watch(authority: Authority, learner: LagLearner, step: Array, steps: float) -> None:
    """Take in the input that has now had time to be answered, and tell the learner how large the
    moves in use are. A test is making `steps` times `step` (m,)."""
    law, learner.search.unit = learner.law, 1.0
    if learner.has_law:
        _note_oldest(authority, learner)
    for j in range(learner.m):
        span = authority.greatest[j] - authority.least[j]
        used = max(span, authority.least_step[j], authority.former_span[j], steps * step[j])
        law.model.unit[j] = law.estimate.unit[j] = min(2.0 * used, 1.0)
        learner.search.unit = min(learner.search.unit, law.model.unit[j])


@kernel
def _note_oldest(authority: Authority, learner: LagLearner) -> None:
    age = int(knows.longest_rise_time(learner)) << learner.law.model.level
    age = max(age, authority.answer_ticks)
    if learner.law.runs_away and authority.may_balance:
        age = 1
    # A mean over a good part of that time, since a short pulse shows little.
    level = min(max(int(math.log2(age)) - 1, 0), LEVELS - 1)
    index = (learner.history.ticks - age) >> level
    if index << level >= authority.since:
        note_answered(authority, block(learner.history, level, index)[learner.n :])


@kernel
def note_answered(authority: Authority, u: Array) -> None:
    for j in range(len(authority.least)):
        authority.least[j] = min(authority.least[j], u[j])
        authority.greatest[j] = max(authority.greatest[j], u[j])


@kernel
def bound(
    authority: Authority, learner: LagLearner, widens: bool, sent: Array, low: Array, high: Array
) -> None:
    """Set the four bounds. This tick allows `low` to `high`, and `sent` was the last input."""
    supported = widens and knows.is_significant(learner) and not knows.is_reversed(learner)
    for j in range(learner.m):
        applied = learner.sample[learner.n + j]
        widening = supported * (1.0 if authority.answer_ticks else learner.tunables.widening)
        step = widening * (authority.greatest[j] - authority.least[j])
        # An actuator that rounds must not keep the span from growing.
        step = max(step, authority.least_step[j] + abs(sent[j] - applied))
        step = max(step, TEST_SHARE * authority.former_span[j])
        authority.trusted_low[j] = min(authority.least[j] - step, applied)
        authority.trusted_high[j] = max(authority.greatest[j] + step, applied)
        authority.low[j] = min(max(authority.trusted_low[j], low[j]), high[j])
        authority.high[j] = max(min(authority.trusted_high[j], high[j]), low[j])
