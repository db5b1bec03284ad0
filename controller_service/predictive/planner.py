"""The smallest departure from a law that keeps the soft limits over the whole response.

The input is u(t) = law(t) + c(t). For a linear-quadratic law, nudges c cost Σ cᵀH c more, so

    min Σₜ (c − c*)ᵀH (c − c*)   within the soft limits and the input's range and rate

is model predictive control with the law's own weights, and is the law itself while nothing binds.
c* meets what is coming. c is linear between knots, and holds after the last. A limit is

    x(t) ≤ min(limit − margin(t),  x̂ + max(limit − margin(t) − x̂ − ε, 0) / (1 + ρ)),

so that a move larger than predicted by the share ρ and by ε, the model's doubt, stays inside.
"""

import math

import numpy as np

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from controller_service.predictive import program as programs
from controller_service.predictive.anticipation import Anticipation, meet_loads, meet_set_points
from controller_service.predictive.closed_loop import (
    LONGEST,
    ClosedLoop,
    drive_with_loads,
    find_impulses,
    from_past,
    simulate,
)
from controller_service.predictive.program import Program
from controller_service.predictive.tunables import PlanTunables
from protocol.arrays import Array

# Knots of c, as far as the program has room for them, and steps at which the limits are checked.
_MOST_KNOTS, _MOST_UNKNOWNS, _CHECKS = 12, 48, 32


class Planner(Workspace):
    """Scaled signals. The caller fills in `closed`, `ahead`, and the fields down to `wanted`."""

    closed: ClosedLoop
    ahead: Anticipation
    has_limits: int
    # The soft limits and the present estimate (n,), about the loop's origin.
    x_low: Vector
    x_high: Vector
    x: Vector
    # Bounds (m,) on this input and on later ones, and the most that each may move in a tick.
    low: Vector
    high: Vector
    later_low: Vector
    later_high: Vector
    rate: Vector
    wanted: Vector
    # Afterwards: whether a soft limit shaped the plan, and the shift of the steady state [u, x]
    # that would make the law give the planned input.
    binds: int
    shift: Vector

    tunables: PlanTunables
    program: Program
    # The steps of the knots and of the checks, and the horizon that they were spread over.
    knots: Vector
    checks: Vector
    spread: int
    # c* at the knots, the response under it, and the response to a ramp of each input's nudge.
    nudges: Matrix
    free: Matrix
    ramp: Stack
    KEPT = ("program", "binds", "shift")

    def __init__(self, n: int, m: int, depth: int) -> None:
        knots = min(_MOST_KNOTS, _MOST_UNKNOWNS // m)
        self.closed, self.tunables = ClosedLoop(n, m, depth), PlanTunables()
        self.ahead = Anticipation(self.closed, knots)
        self.program = Program(knots * m, _CHECKS * (n + 2 * m))
        self.x_low, self.x_high, self.x = np.zeros((3, n))
        self.low, self.high, self.later_low, self.later_high, self.rate = np.zeros((5, m))
        self.knots, self.checks, self.shift = np.zeros(knots), np.zeros(_CHECKS), np.zeros(m + n)
        self.nudges, self.free = np.zeros((knots, m)), np.zeros((LONGEST, m + n))
        self.wanted = mx.zeros(m)
        self.ramp = np.zeros((m, LONGEST + 2, m + n))

    @staticmethod
    def floats(n: int, m: int, depth: int) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        rows, steps = _CHECKS * (n + 2 * m), (2 * m + 5) * (LONGEST + depth + 3)
        program = (rows + 2 * _MOST_UNKNOWNS) * (_MOST_UNKNOWNS + 6)
        return program + (steps + depth * (n + m)) * (n + m)


@kernel
def revise(planner: Planner, u: Array, most_steps: int) -> bool:
    """Turn u (m,), which the law wants, into the plan's, before this tick's bounds.

    False, with u as it was, if the law does not stabilise the model.
    """
    closed, nudges, m = planner.closed, planner.nudges, planner.closed.m
    release(planner)
    if not find_impulses(closed):
        return False
    _spread(planner)
    for k in range(len(nudges)):
        for a in range(m):
            nudges[k, a] = 0.0
    if planner.ahead.count:
        meet_set_points(planner.ahead, planner.knots, nudges)
    if closed.known_steps:
        meet_loads(planner.ahead, nudges[0])
    for a in range(m):
        # The learner's own caution and probing are a nudge too.
        nudges[0, a] += u[a] - from_past(closed, a) - closed.constant[a]
    if planner.has_limits or planner.ahead.count:
        _keep_limits(planner, most_steps)
    for a in range(m):
        if not math.isfinite(nudges[0, a]):
            release(planner)
            return False
    for a in range(m):
        u[a] = from_past(closed, a) + closed.constant[a] + nudges[0, a]
        for signal in range(len(planner.shift) if planner.binds else 0):
            planner.shift[signal] += closed.total[a, signal] * nudges[0, a]
    return True


@kernel
def release(planner: Planner) -> None:
    planner.binds = 0
    for signal in range(len(planner.shift)):
        planner.shift[signal] = 0.0


@kernel
def _spread(planner: Planner) -> None:
    """Knots and checks lie on every step at first, and ever farther apart later."""
    horizon = planner.closed.horizon
    if planner.spread != horizon:
        _spread_up_to(planner.knots, planner.tunables.last_knot * horizon)
        _spread_up_to(planner.checks, horizon - 1.0)
        planner.spread = horizon


@kernel
def _spread_up_to(steps: Array, last: float) -> None:
    for k in range(1, len(steps)):
        factor = (last / max(steps[k - 1], 1.0)) ** (1.0 / (len(steps) - k))
        steps[k] = max(math.floor(steps[k - 1] * factor + 0.5), steps[k - 1] + 1.0)


@kernel
def _keep_limits(planner: Planner, most_steps: int) -> None:
    """Move nudges[0] to the minimum."""
    program, m = planner.program, planner.closed.m
    _predict(planner)
    _set_rows(planner, False)
    inside = True
    for r in range(program.rows):
        inside &= program.low[r] <= 0.0 <= program.high[r]
    if inside:
        programs.rest(program)
        return
    _find_ramps(planner)
    _set_cost(planner)
    state_rows = _set_rows(planner, True)
    programs.solve(program, most_steps)
    for r in range(state_rows):
        planner.binds |= program.side[r] != 0.0
    for a in range(m):
        planner.nudges[0, a] += program.z[a]


@kernel
def _predict(planner: Planner) -> None:
    closed, knots, nudges, k = planner.closed, planner.knots, planner.nudges, 0
    drive_with_loads(closed, planner.free)
    for t in range(closed.horizon):
        k += k < len(knots) - 2 and t >= knots[k + 1]
        share = min((t - knots[k]) / (knots[k + 1] - knots[k]), 1.0)
        for a in range(closed.m):
            planner.free[t, a] = nudges[k, a] + share * (nudges[k + 1, a] - nudges[k, a])
    simulate(closed, planner.free, closed.horizon, 1.0)


@kernel
def _find_ramps(planner: Planner) -> None:
    """ramp[a, t] is the response at step t to the nudges 0, 1, 2 …"""
    closed = planner.closed
    for a in range(closed.m):
        for signal in range(closed.m + closed.n):
            step = ramp = 0.0
            for t in range(closed.horizon):
                step += closed.impulse[a, t, signal]
                ramp += step
                planner.ramp[a, t + 1, signal] = ramp


@kernel
def _set_cost(planner: Planner) -> None:
    """Each knot counts for the steps about it, and the last for all that follow."""
    closed, knots, H, m = planner.closed, planner.knots, planner.program.H, planner.closed.m
    for k in range(len(knots)):
        before = knots[k - 1] if k else -1.0
        after = knots[k + 1] if k + 1 < len(knots) else 2.0 * closed.horizon - knots[k]
        for a in range(m):
            for b in range(m):
                H[k * m + a, k * m + b] = 0.5 * (after - before) * closed.H[a, b]


@kernel
def _set_rows(planner: Planner, with_A: bool) -> int:
    """First a row for each limited state at each check, and their number is returned. Then those
    of the inputs and their moves. A is filled in only `with_A`."""
    closed, program, checks = planner.closed, planner.program, planner.checks
    m, program.rows, far = closed.m, 0, 1.0
    for i in range(closed.n):
        way = abs(planner.free[closed.horizon - 1, m + i] - planner.x[i])
        far = max(far, math.sqrt(closed.Q[i, i]) * way)
    firmness = planner.tunables.firmness * far
    for i in range(closed.n):
        limited = planner.x_low[i] > -math.inf or planner.x_high[i] < math.inf
        for k in range(len(checks) if limited else 0):
            t = int(checks[k])
            low, high = _state_bounds(planner, i, t)
            steps = checks[k] - checks[k - 1] if k else 1.0
            _add_row(planner, m + i, t, False, low, high, firmness * steps, with_A)
    state_rows, firmness = program.rows, firmness * planner.tunables.input_firmness
    for a in range(m):
        move = planner.rate[a] * closed.stride
        for k in range(len(checks)):
            t = int(checks[k])
            # Bounds of this tick alone call for no plan: the law is simply cut off at them.
            low = planner.low[a] if with_A and not t else planner.later_low[a]
            high = planner.high[a] if with_A and not t else planner.later_high[a]
            _add_row(planner, a, t, False, low, high, firmness, with_A)
            if t and move < math.inf:
                _add_row(planner, a, t, True, -move, move, firmness, with_A)
    return state_rows


@kernel
def _state_bounds(planner: Planner, i: int, t: int) -> tuple[float, float]:
    """The margin closes in from outside the limit, or noise would be fought within one step."""
    closed, tunables, x = planner.closed, planner.tunables, planner.x[i]
    progress = min((t + 1.0) / (tunables.closing * closed.horizon), 1.0)
    margin = (tunables.margin + tunables.noise_margin * closed.noise[i]) * (2.0 * progress - 1.0)
    margin = min(margin, 0.5 * (planner.x_high[i] - planner.x_low[i]))
    uncorrected = max(1.0 - t / (tunables.correcting * closed.horizon), 0.0)
    doubt = tunables.least_doubt * uncorrected + tunables.doubt_margin * closed.doubt
    share = 1.0 / (1.0 + min(doubt, 1.0))
    low, high = planner.x_low[i] + margin, planner.x_high[i] - margin
    error = tunables.doubt_margin * closed.error[i]
    below, above = share * max(x - low - error, 0.0), share * max(high - x - error, 0.0)
    return max(low, x - below), min(high, x + above)


@kernel
def _add_row(
    planner: Planner,
    signal: int,
    t: int,
    of_move: bool,
    low: float,
    high: float,
    weight: float,
    with_A: bool,
) -> None:
    """Bound a signal at step t, or its move since the step before."""
    program, r, m = planner.program, planner.program.rows, planner.closed.m
    free = planner.free[t, signal] - (planner.free[t - 1, signal] if of_move else 0.0)
    program.low[r], program.high[r], program.weight[r] = low - free, high - free, weight
    program.rows += 1
    if not with_A:
        return
    for k in range(program.size):
        program.A[r, k] = 0.0
    for a in range(m):
        _add_effects(planner, program.A[r], a, signal, t, 1.0)
        if of_move:
            _add_effects(planner, program.A[r], a, signal, t - 1, -1.0)


@kernel
def _add_effects(planner: Planner, row: Array, a: int, signal: int, t: int, sign: float) -> None:
    """What each knot of input a does to a signal at step t. A knot's hat is made of three ramps."""
    knots, ramp, m = planner.knots, planner.ramp[a], planner.closed.m
    here = ramp[t, signal]
    rise = ramp[t + 1, signal] - here
    for k in range(len(knots)):
        fall = 0.0
        if k + 1 < len(knots):
            after = ramp[max(t - int(knots[k + 1]), 0), signal]
            fall, here = (here - after) / (knots[k + 1] - knots[k]), after
        row[k * m + a] += sign * (rise - fall)
        rise = fall
        if knots[k] >= t:
            break
