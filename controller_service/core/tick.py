"""What every method shares: the tick's signals, their recent past, the checks and the limits."""

import math

import numpy as np

from controller_service.core.handover import Terms, is_stale
from controller_service.core.loads import Loads, take_loads
from controller_service.core.orders import (
    FROZEN_BLANK,
    Orders,
    end_tick,
    has_just_let_go,
    most_move,
)
from controller_service.frame import HEADER, FrameLayout
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.predictive.anticipation import POINTS
from controller_service.supervision.supervisor import Supervisor, excuse_growth, restart, watch
from protocol import glitches
from protocol.alarms import ALARMS
from protocol.arrays import Array
from protocol.input_limits import MAX_MAGNITUDE, WILD_RANGES
from protocol.settings import Settings, StartingModel, past_sample_limits
from protocol.stepping import fresh_memory

# A tick's outcome is a set of these bits. The first four mean that no input was computed.
BAD_READING, GLITCH, OUT_OF_BOX, NUMERICAL_FAILURE = 1, 2, 4, 8
BAD_APPLIED, UNREACHABLE, CHANGED, NOT_STABILISABLE, WAS_GLITCH = 16, 32, 64, 128, 256
# Comes with a numerical failure after which the method has to start afresh.
MODEL_LOST = 512
# The set-point was beyond the box; an alarm stands; and it is one that trips the loop.
AIMS_INSIDE, ALARMED, ALARM_TRIPS = 1024, 2048, 4096
# A soft limit has replaced the set-point, or has been passed; d or x_ref_ahead is unusable.
AIMS_AT_LIMIT, BEYOND_SOFT, BAD_LOAD, BAD_AHEAD = 1 << 13, 1 << 14, 1 << 15, 1 << 16
# The input is the operator's; learning was frozen before there was a model.
MANUAL, NO_MODEL = 1 << 17, 1 << 18
NO_INPUT = BAD_READING | GLITCH | OUT_OF_BOX | NUMERICAL_FAILURE | ALARM_TRIPS

WORK, TRIED, PREDICTION_ERROR, CHANGES = map(
    HEADER.index, ("work", "tried", "prediction_error", "changes")
)

# A set-point beyond the box is moved inside by this many scales, and at most this share of it.
_MARGIN, _MARGIN_SHARE = 2.0, 0.25
_UNREACHABLE_ERROR, _UNREACHABLE_TICKS = 0.05, 20

# The other alarms speak of the control, and there is none in manual.
_IN_MANUAL = sum(1 << ALARMS.index(name) for name in ("no_response", "frozen_sensor"))

_ticks_to_doubt, _next_activity = kernel(glitches.ticks_to_doubt), kernel(glitches.next_activity)


class Loop(Workspace):
    """Everything is in the rig's own units. The signals and the model are views of `frame`."""

    n: int
    m: int
    frame: Vector
    x: Vector
    x_ref: Vector
    u_applied: Vector
    u: Vector
    A: Matrix
    B: Matrix
    c: Vector
    A_std: Matrix
    B_std: Matrix

    x_scale: Vector
    x_min: Vector
    x_max: Vector
    x_soft_min: Vector
    x_soft_max: Vector
    # Per state, 1 if it has no set-point. Its x_ref is then its reading.
    free: Vector
    u_min: Vector
    u_max: Vector
    du_max: Vector
    horizon: int
    glitch_jump: float
    # How many readings in a row a jump is doubted for.
    glitch_ticks: int = 1
    # Of the ticks in `missed`, how many the controller was not even called for.
    unseen: int
    # The inputs allowed on this tick.
    low: Vector
    high: Vector

    orders: Orders
    loads: Loads
    # Row k is the set-point of (k + 1) · spacing ticks from now.
    ahead: Matrix
    ahead_count: int
    ahead_spacing: int
    # For `Fittings`: whether any state wraps, the set-point on its turn, and the stepper's memory.
    wraps: int
    aim: Vector
    stepping: Matrix

    # Row k is the sample of k + 1 ticks ago.
    past_x: Matrix
    past_u: Matrix
    # Ticks begun in this episode, and whether a reading of it has been accepted.
    step: int
    started: int
    new_episode: int
    # Ticks since the last accepted reading that brought none, and unbroken steps up to now.
    missed: int
    unbroken: int
    doubted: int
    activity: float
    unreachable_ticks: int

    # The last good law, as protocol.law.Law has it. `law_shape` holds its past states and inputs.
    law_gain: Matrix
    law_bias: Vector
    law_shape: Vector
    has_law: int
    terms: Terms

    supervisor: Supervisor
    # The alarms that trip the loop, as bits, and the ticks since the supervisor's last reading.
    trip_on: int
    unwatched: int

    KEPT = (
        *("frame", "past_x", "past_u", "step", "started", "missed", "unbroken", "doubted"),
        *("activity", "unreachable_ticks", "law_gain", "law_bias", "law_shape", "has_law"),
        *("terms", "supervisor", "unwatched", "orders", "loads", "aim", "stepping"),
    )

    def __init__(self, settings: Settings, glitch_jump: float) -> None:
        self.n, self.m = n, m = settings.n, settings.m
        layout = FrameLayout(n, m)
        self.frame = np.zeros(layout.size)
        for name in layout.shapes.keys() - HEADER:
            setattr(self, name, layout.view(self.frame, name))
        limits = ("x_min", "x_max", "x_soft_min", "x_soft_max", "u_min", "u_max", "du_max")
        for name in ("x_scale", *limits):
            setattr(self, name, getattr(settings, name))
        self.free, self.ahead = settings.x_free.astype(float), np.zeros((POINTS, n))
        self.aim = np.zeros(n)
        self.stepping, self.wraps = fresh_memory(settings), np.isfinite(settings.x_period).any()
        self.orders, self.loads = Orders(settings), Loads(settings)
        self.horizon, self.glitch_jump = settings.horizon or 0, glitch_jump
        self.low, self.high = np.zeros(m), np.zeros(m)
        self.u[:], self.activity = settings.first_input, glitches.FIRST_ACTIVITY
        states, inputs = past_sample_limits(n)
        self.past_x, self.past_u = np.zeros((states + 1, n)), np.zeros((inputs, m))
        self.law_gain = np.zeros((m, n * (1 + states) + m * inputs))
        self.law_bias, self.law_shape = np.zeros(m), np.zeros(2)
        self.terms, self.supervisor = Terms(n, m), Supervisor(settings)
        self.trip_on = sum(1 << ALARMS.index(name) for name in settings.trip_on)

    def learned(self) -> StartingModel | None:
        """The frame's model, once it says anything of the inputs."""
        if not self.B.any():
            return None
        no_past = np.zeros((0, self.n, self.n)), np.zeros((0, self.n, self.m))
        D = self.loads.D.copy()
        c = self.c - D @ (self.loads.d * self.loads.unit)
        return StartingModel(self.A.copy(), self.B.copy(), c, *no_past, D=D)


@kernel
def admit(loop: Loop) -> int:
    """Check the tick's signals and move the history on. Returns the outcome bits.

    Afterwards `unbroken` > 0 says that past_x[0], past_u[0] → x is a sample to learn from.
    """
    loop.new_episode = loop.step == 0 or loop.step >= loop.horizon > 0
    if loop.step >= loop.horizon > 0:
        loop.step, loop.started = loop.step % loop.horizon, 0
        restart(loop.supervisor)
    if has_just_let_go(loop.orders):
        restart(loop.supervisor)
    loop.unwatched += 1 + loop.unseen
    loop.step += 1
    loop.frame[WORK] = loop.frame[TRIED] = 0.0
    outcome = _check_applied(loop)
    _push(loop.past_u, loop.u_applied if outcome == 0 else loop.u)
    for j in range(loop.m):
        previous = min(max(loop.past_u[0, j], loop.u_min[j]), loop.u_max[j])
        move = min(loop.du_max[j], most_move(loop.orders, j))
        loop.low[j] = max(loop.u_min[j], previous - move)
        loop.high[j] = min(loop.u_max[j], previous + move)
    outcome |= _aim_inside(loop) | _check_reading(loop) | BAD_LOAD * (not take_loads(loop.loads))
    loop.has_law &= not is_stale(loop.terms, loop.x_ref, loop.x_scale, loop.free)
    if not outcome & NO_INPUT:
        _excuse_early_moves(loop)
        alarms = watch(loop.supervisor, loop.x, loop.x_ref, loop.past_u[0], loop.unwatched)
        alarms = loop.supervisor.alarms = alarms & _IN_MANUAL if loop.orders.manual else alarms
        outcome |= ALARMED * (alarms != 0) | ALARM_TRIPS * (alarms & loop.trip_on != 0)
        loop.unwatched = 0
    if outcome & NO_INPUT:
        loop.missed += 1
        return outcome
    broken = outcome & BAD_APPLIED != 0 or loop.missed > 0 or not loop.started
    loop.unbroken = 0 if broken else loop.unbroken + 1
    if not loop.started:
        _assume_rest(loop)
    elif loop.missed:
        _bridge_gap(loop)
    loop.missed = 0
    return outcome


@kernel
def conclude(loop: Loop, u: Array) -> int:
    """Send out u (m,) within the limits, and remember the reading. Returns the outcome bits."""
    _push(loop.past_x, loop.x)
    loop.started = 1
    orders = loop.orders
    end_tick(orders)
    if orders.frozen == FROZEN_BLANK and not orders.manual:
        return NO_MODEL
    for j in range(loop.m):
        u[j] = orders.u[j] if orders.manual else u[j]
        if not abs(u[j]) < math.inf:
            return NUMERICAL_FAILURE
    for j in range(loop.m):
        loop.u[j] = min(max(u[j], loop.low[j]), loop.high[j])
    return MANUAL if orders.manual else 0


@kernel
def note_law(loop: Loop, past_states: int, past_inputs: int) -> None:
    """`law_gain` and `law_bias` have just been written, for this tick's set-point."""
    loop.law_shape[0], loop.law_shape[1], loop.has_law = past_states, past_inputs, 1
    for i in range(loop.n):
        loop.terms.x_ref[i] = loop.x_ref[i]


@kernel
def note_reachability(loop: Loop, resting_error: float) -> int:
    """UNREACHABLE once the best steady state has long been `resting_error` scales away."""
    error = 0.0
    for i in range(loop.n):
        error = max(error, abs(loop.x[i] - loop.x_ref[i]) / loop.x_scale[i])
    if resting_error > _UNREACHABLE_ERROR and abs(error - resting_error) < 0.5 * resting_error:
        loop.unreachable_ticks = min(loop.unreachable_ticks + 1, _UNREACHABLE_TICKS + 5)
    else:
        loop.unreachable_ticks = max(loop.unreachable_ticks - 2, 0)
    loop.unreachable_ticks *= not loop.orders.manual
    return UNREACHABLE if loop.unreachable_ticks >= _UNREACHABLE_TICKS else 0


@kernel
def _excuse_early_moves(loop: Loop) -> None:
    """An error that grows on the way to a coming set-point is no fault."""
    for i in range(loop.n if loop.ahead_count else 0):
        on_its_way = False
        for k in range(loop.ahead_count):
            on_its_way |= (loop.ahead[k, i] - loop.x[i]) * (loop.x[i] - loop.x_ref[i]) > 0.0
        if on_its_way:
            excuse_growth(loop.supervisor, i)


@kernel
def _check_applied(loop: Loop) -> int:
    for j in range(loop.m):
        excess = max(loop.u_applied[j] - loop.u_max[j], loop.u_min[j] - loop.u_applied[j])
        plausible = excess <= WILD_RANGES * (loop.u_max[j] - loop.u_min[j])
        if not (plausible and abs(loop.u_applied[j]) < MAX_MAGNITUDE):
            return BAD_APPLIED
    return 0


@kernel
def _aim_inside(loop: Loop) -> int:
    outcome = 0
    for i in range(loop.n):
        wanted = loop.x_ref[i]
        if loop.free[i]:
            loop.x_ref[i] = loop.x[i]
        elif math.isfinite(wanted):
            aim = loop.x_ref[i] = aim_within(loop, i, wanted)
            at_limit = aim == loop.x_soft_min[i] or aim == loop.x_soft_max[i]
            outcome |= 0 if aim == wanted else AIMS_AT_LIMIT if at_limit else AIMS_INSIDE
        for k in range(0 if loop.free[i] else loop.ahead_count):
            if not abs(loop.ahead[k, i]) < MAX_MAGNITUDE * loop.x_scale[i]:
                outcome |= BAD_AHEAD
    if outcome & BAD_AHEAD:
        loop.ahead_count = 0
    return outcome


@kernel
def aim_within(loop: Loop, i: int, wanted: float) -> float:
    """The set-point of state i, held at a soft limit or else well inside the box."""
    low, high = loop.x_min[i], loop.x_max[i]
    wanted = min(max(wanted, loop.x_soft_min[i]), loop.x_soft_max[i])
    if low <= wanted <= high:
        return wanted
    margin = min(_MARGIN * loop.x_scale[i], _MARGIN_SHARE * (high - low))
    return min(max(wanted, low + margin), high - margin)


@kernel
def _check_reading(loop: Loop) -> int:
    outcome, jump, size = 0, 0.0, 0.0
    for i in range(loop.n):
        x, scale = loop.x[i], loop.x_scale[i]
        if math.isfinite(x) and not loop.x_min[i] <= x <= loop.x_max[i]:
            return OUT_OF_BOX
        if not abs(x) + abs(loop.x_ref[i]) < MAX_MAGNITUDE * scale:
            outcome = BAD_READING
        jump = max(jump, abs(x - loop.past_x[0, i]) / scale)
        size = max(size, (1.0 - loop.free[i]) * abs(loop.past_x[0, i] - loop.x_ref[i]) / scale)
    if outcome or not loop.started:
        return outcome
    if loop.doubted < _ticks_to_doubt(
        jump, size, loop.activity, loop.glitch_jump, loop.glitch_ticks
    ):
        loop.doubted += 1
        return GLITCH
    loop.doubted = 0
    loop.activity = _next_activity(loop.activity, jump)
    return 0


@kernel
def _assume_rest(loop: Loop) -> None:
    for k in range(len(loop.past_x)):
        mx.copy_vector(loop.past_x[k], loop.x)
    for k in range(1, len(loop.past_u)):
        mx.copy_vector(loop.past_u[k], loop.past_u[0])


@kernel
def _bridge_gap(loop: Loop) -> None:
    """Fill the missed readings in on a straight line, for laws that look back."""
    for remaining in range(min(loop.missed, len(loop.past_x)), 0, -1):
        _push(loop.past_x, loop.past_x[0])
        for i in range(loop.n):
            loop.past_x[0, i] += (loop.x[i] - loop.past_x[0, i]) / (remaining + 1)


@kernel
def _push(history: Array, newest: Array) -> None:
    for k in range(len(history) - 1, 0, -1):
        mx.copy_vector(history[k], history[k - 1])
    mx.copy_vector(history[0], newest)
