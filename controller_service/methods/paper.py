"""R-OFU and SW-OFU, in the rig's own units."""

import math

import numpy as np

from controller_service.adaptive.state.steady_state import SteadyState, find_steady_state
from controller_service.core import tick as io
from controller_service.core.handover import is_overdue
from controller_service.core.tick import Loop
from controller_service.estimation.ridge import update
from controller_service.estimation.window import WindowFit, empty, slide
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.planning.confidence import Confidence, radius
from controller_service.planning.random_search import (
    RandomSearch,
    load_model,
    start_search,
    try_batch,
)
from controller_service.planning.riccati import close_loop, solve_finite, solve_steady
from protocol.arrays import Array
from protocol.settings import Settings

_GLITCH_JUMP = 1e3
_DOUBLINGS, _TOLERANCE = 16, 1e-6
_OFFSET_WITH_SET_POINT = -1


class PaperMethod(Workspace):
    """Fits x′ = Θᵀz with z = [x, u, 1 or 0]. R-OFU uses the window's fit without sliding it."""

    loop: Loop
    # Units of optional work: the batches after the first, then the estimate's own law.
    units: int
    window: WindowFit
    confidence: Confidence
    search: RandomSearch
    rest: SteadyState
    # The epoch's length, or 0 for a sliding window, and the ticks into it.
    epoch: int
    age: int
    forgets_episodes: int
    law_samples: int
    offset_rule: int
    constant: float
    z: Vector
    y: Vector
    error: Vector
    u: Vector
    outcome: int
    KEPT = ("loop", "window", "search", "age", "constant")

    def __init__(self, settings: Settings) -> None:
        n, m, model = settings.n, settings.m, settings.model
        sliding = settings.method == "sw-ofu"
        length = settings.window if sliding else settings.epoch
        self.loop = Loop(settings, _GLITCH_JUMP)
        prior = np.zeros((n + m + 1, n))
        if model is not None and model.in_blocks:
            prior = np.column_stack(model.folded()).T.copy()
        elif model is not None:
            # Past samples are summed as if the plant were at rest, so that stored runs repeat.
            A, B = model.A + model.A_past.sum(axis=0), model.B + model.B_past.sum(axis=0)
            prior = np.vstack([A.T, B.T, model.c])
        self.window = WindowFit(prior, settings.ridge, length if sliding else 1)
        self.confidence, self.search = Confidence(settings), RandomSearch(settings)
        self.units = max(1, math.ceil(settings.candidates / self.search.batch))
        self.rest = SteadyState(n, m)
        self.rest.low[:m], self.rest.high[:m] = settings.u_min, settings.u_max
        self.epoch = 0 if sliding else length
        self.forgets_episodes = length < (settings.horizon or 0)
        self.law_samples = min(length - 1, 4 * (n + m)) if model is None else 0
        self.offset_rule = _OFFSET_WITH_SET_POINT if settings.offset is None else settings.offset
        self.constant = self.offset_rule == 1 or (self.offset_rule != 0 and prior[-1].any())
        self.z, self.u = mx.zeros(n + m + 1), mx.zeros(m)
        self.y, self.error = mx.zeros(n), mx.zeros(n)
        _publish_model(self)

    @staticmethod
    def floats(settings: Settings) -> int:
        """An upper bound on the memory that one of these takes, in floats."""
        d = mx.padded(settings.n + settings.m + 1)
        rows = settings.window if settings.method == "sw-ofu" else 1
        return rows * (d + mx.padded(settings.n)) + (64 if settings.n <= 8 else 24) * d * d

    def adopt(self, settings: Settings) -> bool:
        """Whether the state just loaded can go on under `settings`."""
        fit, rows = self.window.fit, len(self.window.regressors)
        counts_fit = self.epoch or 0 <= self.window.twin.samples <= fit.samples <= rows
        return bool(counts_fit) and 0 <= self.window.next_row < rows


@kernel
def advance(method: PaperMethod, begin: bool, units: int, finish: bool) -> int:
    """Begin a tick, do `units` of optional work, and finish it. Returns the outcome bits."""
    loop = method.loop
    if begin:
        method.outcome, loop.unseen = io.admit(loop), 0
        _keep_epochs(method)
        if method.outcome & io.NO_INPUT:
            return method.outcome
        _learn(method)
        _publish_model(method)
        for i in range(loop.n):
            method.error[i] = loop.x[i] - loop.x_ref[i]
        if loop.horizon == 0 or not loop.started:
            mx.copy_vector(method.search.x, method.error)
        start_search(method.search, method.window.fit.theta)
        _search(method)
    for _ in range(units):
        loop.frame[io.WORK] += 1.0
        if loop.frame[io.WORK] < method.units:
            _search(method)
        else:
            _hand_over_estimate(method)
    if finish:
        _act(method)
    return method.outcome


@kernel
def _keep_epochs(method: PaperMethod) -> None:
    if method.loop.orders.frozen:
        return
    new_episode = method.forgets_episodes and method.loop.new_episode != 0
    if new_episode or method.age >= method.epoch > 0:
        empty(method.window)
        method.age = 0
    method.age += 1


@kernel
def _learn(method: PaperMethod) -> None:
    loop, fit, z, y = method.loop, method.window.fit, method.z, method.y
    n, m = loop.n, loop.m
    for i in range(n):
        z[i] = loop.past_x[0, i]
        if loop.x_ref[i] != 0.0 and method.offset_rule == _OFFSET_WITH_SET_POINT:
            method.constant = 1.0
    for j in range(m):
        z[n + j] = loop.past_u[0, j]
    z[n + m] = method.constant
    if loop.unbroken == 0 or method.age == 1:
        return
    mx.combine_rows(y, z, fit.theta)
    squared = 0.0
    for i in range(n):
        squared += ((loop.x[i] - y[i]) / loop.x_scale[i]) ** 2
    loop.frame[io.PREDICTION_ERROR] = math.sqrt(squared / n)
    for i in range(len(y)):
        y[i] = loop.x[i] if i < n else 0.0
    if loop.orders.frozen:
        return
    if method.epoch:
        update(fit, z, y, 1)
    else:
        slide(method.window, z, y)
    if not math.isfinite(mx.inner(fit.theta, fit.theta) + fit.log_det + squared):
        empty(method.window)
        loop.frame[io.PREDICTION_ERROR] = 0.0
        method.outcome |= io.NUMERICAL_FAILURE


@kernel
def _publish_model(method: PaperMethod) -> None:
    loop, fit = method.loop, method.window.fit
    n, m = loop.n, loop.m
    for j in range(n + m):
        std = method.confidence.noise_bound * math.sqrt(max(fit.V_inverse[j, j], 0.0))
        for i in range(n):
            if j < n:
                loop.A[i, j], loop.A_std[i, j] = fit.theta[j, i], std
            else:
                loop.B[i, j - n], loop.B_std[i, j - n] = fit.theta[j, i], std
    for i in range(n):
        loop.c[i] = method.constant * fit.theta[n + m, i]


@kernel
def _search(method: PaperMethod) -> None:
    fit = method.window.fit
    try_batch(method.search, fit.theta, fit.V, radius(method.confidence, fit.log_det))
    method.loop.frame[io.TRIED] = method.search.tried


@kernel
def _hand_over_estimate(method: PaperMethod) -> None:
    """Optimism explores. A law that runs unattended should not, so it comes from the estimate."""
    fit, lq = method.window.fit, method.search.lq
    load_model(lq, fit.theta)
    if solve_steady(lq, _DOUBLINGS, _TOLERANCE):
        _aim(method, fit.theta)
        _hand_over(method)
    elif fit.samples >= method.law_samples:
        method.outcome |= io.NOT_STABILISABLE


@kernel
def _act(method: PaperMethod) -> None:
    loop, search, lq, rest = method.loop, method.search, method.search.lq, method.rest
    if is_overdue(loop.terms, loop.frame[io.WORK] >= method.units, loop.has_law != 0):
        _hand_over_estimate(method)
    load_model(lq, search.best)
    steady = loop.horizon == 0 and solve_steady(lq, _DOUBLINGS, _TOLERANCE)
    if not steady:
        remaining = loop.horizon - loop.step + 1 if loop.horizon else search.steps
        solve_finite(lq, min(search.steps, remaining))
        close_loop(lq)
    _aim(method, search.best)
    resting_error = 0.0
    for i in range(loop.n):
        resting_error = max(resting_error, abs(rest.error[i]) / loop.x_scale[i])
    for j in range(loop.m):
        method.u[j] = rest.push[j] + mx.dot(lq.K[j], method.error)
    method.outcome |= io.note_reachability(loop, resting_error) | io.conclude(loop, method.u)


@kernel
def _aim(method: PaperMethod, theta: Array) -> None:
    """Find the steady state of the model `theta`, whose A, B and K are in the regulator."""
    loop, lq, rest, estimate = method.loop, method.search.lq, method.rest, method.window.fit.theta
    n, d = loop.n, loop.n + loop.m
    for i in range(n):
        rest.drift[i] = method.constant * estimate[d, i] - loop.x_ref[i]
        for j in range(n):
            rest.drift[i] += lq.A[i, j] * loop.x_ref[j]
        # Optimism tilts the model about the last sample, so that it adds no steady error.
        for j in range(d):
            rest.drift[i] += method.constant * (estimate[j, i] - theta[j, i]) * method.z[j]
    find_steady_state(rest, lq, method.error)


@kernel
def _hand_over(method: PaperMethod) -> None:
    loop, K = method.loop, method.search.lq.K
    if method.window.fit.samples < method.law_samples or not math.isfinite(mx.inner(K, K)):
        return
    for j in range(loop.m):
        loop.law_bias[j] = method.rest.push[j]
        for i in range(loop.n):
            loop.law_gain[j, i] = K[j, i]
            loop.law_bias[j] -= K[j, i] * loop.x_ref[i]
    io.note_law(loop, 0, 0)
