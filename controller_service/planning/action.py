"""The input itself: the optimistic law, tempered by what is not known, and probing if need be."""

import math

from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.randomness import Generator, uniform
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.plan import Plan, error_price, input_doubt

_BOX_SWEEPS = 12
# Noise below this does not call for probing.
_QUIET_VARIANCE = 5e-6
# An input whose effect is surely below this is not worth probing.
_NEGLIGIBLE_EFFECT = 0.01


class Action(Workspace):
    """Scaled inputs, all (m,). `low` and `high` bound `u` on this tick."""

    m: int
    u: Vector
    # What was wanted before the bounds and the probe.
    wanted: Vector
    low: Vector
    high: Vector
    curvature: Matrix
    system: Matrix
    solution: Matrix
    pull: Vector
    direction: Vector
    draw: Vector

    def __init__(self, m: int) -> None:
        self.m = m
        self.u, self.wanted, self.low, self.high = (mx.zeros(m) for _ in range(4))
        self.pull, self.direction, self.draw = (mx.zeros(m) for _ in range(3))
        self.curvature, self.system, self.solution = mx.zeros(m, m), mx.zeros(m, m), mx.zeros(m, 1)


@kernel
def choose(action: Action, plan: Plan) -> None:
    """Minimise (u − u*)ᵀH(u − u*) + τ (z − z_rest)ᵀC(z − z_rest) within the bounds.

    u* and H come from the optimistic regulator. The second term is the expected cost of the
    model's error, which keeps u small in directions whose effect is unknown.
    """
    layout, lq, u, curvature = plan.layout, plan.lq, action.u, action.curvature
    m, now = layout.m, layout.n
    input_doubt(plan, curvature, layout.n, layout.constant)
    caution = plan.temperament.caution * (layout.n / 2.0) ** plan.temperament.caution_per_state
    price = caution * error_price(plan)
    mx.apply(u, lq.K, plan.error)
    for a in range(m):
        u[a] += plan.rest.push[a]
    _cap_gain(action, plan)
    mx.clear(action.solution)
    for a in range(m):
        pull = 0.0
        for j in range(now):
            pull -= plan.C[now + a, j] * (plan.z[j] - plan.z_rest[j])
        for b in range(m):
            pull += curvature[a, b] * plan.z_rest[now + b]
        action.solution[a, 0] = action.pull[a] = mx.dot(lq.H[a], u) + price * pull
    mx.scale(curvature, price, curvature)
    mx.add(curvature, 1.0, lq.H)
    mx.copy(action.system, curvature)
    mx.solve(action.system, action.solution, m)
    clipped = False
    for a in range(m):
        action.wanted[a] = action.solution[a, 0]
        u[a] = _bounded(action, a, action.wanted[a])
        clipped |= u[a] != action.wanted[a]
    # The inputs that are still free make up for those at a bound.
    for _ in range(_BOX_SWEEPS if clipped and m > 1 else 0):
        for a in range(m):
            step = (action.pull[a] - mx.dot(curvature[a], u)) / curvature[a, a]
            u[a] = _bounded(action, a, u[a] + step)


@kernel
def _cap_gain(action: Action, plan: Plan) -> None:
    """A young model often asks for a huge gain, to reach a mode that is not there."""
    u, away, temperament = action.u, action.direction, plan.temperament
    for a in range(action.m):
        away[a] = u[a] - plan.z_rest[plan.layout.n + a]
    gain = math.sqrt(
        mx.quadratic(plan.lq.R, away) / (mx.quadratic(plan.lq.Q, plan.error) + plan.noise)
    )
    excess = gain * plan.youth**temperament.gain_cap_power / temperament.gain_cap
    if excess > 0.1:
        for a in range(action.m):
            u[a] -= away[a] * (1.0 - (1.0 + excess**4) ** -0.25)


@kernel
def probe(action: Action, plan: Plan, generator: Generator) -> float:
    """Move u just far enough from the least informative input. Returns B's relative variance.

    The probe scales with the error and with the doubt, so it fades as B is learned and at rest.
    """
    layout, temperament, v, u = plan.layout, plan.temperament, action.direction, action.u
    m, now, doubt_matrix = layout.m, layout.n, action.system
    input_doubt(plan, doubt_matrix, layout.n, layout.constant)
    for a in range(m):
        action.draw[a] = uniform(generator)
    mx.apply(v, doubt_matrix, action.draw)
    length = math.sqrt(mx.dot(v, v))
    if not length > 0.0:
        return 0.0
    for a in range(m):
        v[a] /= length
    variance, effect = layout.n * mx.quadratic(doubt_matrix, v), _squared_effect(plan, v)
    doubt = variance / (effect + _NEGLIGIBLE_EFFECT**2)
    size = _error_size(plan) / math.sqrt(1.0 + temperament.probing_restraint * (effect + variance))
    size *= temperament.probing * doubt / (doubt + temperament.probing_doubt)
    size *= (layout.n / 2.0) ** temperament.probing_per_state

    # Along v, zᵀCz is least at a distance `novelty` behind u.
    slope = curvature = 0.0
    for a in range(m):
        plan.z[now + a] = u[a]
    for a in range(m):
        slope += v[a] * mx.dot(plan.C[now + a], plan.z)
        for b in range(m):
            curvature += v[a] * plan.C[now + a, now + b] * v[b]
    novelty = slope / curvature
    away = 0.0
    for a in range(m):
        away += v[a] * (u[a] - plan.z_rest[now + a])
    size = max(size, abs(novelty))
    if not size > 0.0:
        return doubt
    # Either side teaches as much. While B is unknown, the one nearer the steady input is cheaper.
    ahead = _affordable(action, size - novelty, size)
    behind = _affordable(action, -size - novelty, size)
    thrift = temperament.thrift * doubt / (1.0 + doubt)
    lost = (behind + novelty) ** 2 - (ahead + novelty) ** 2
    dearer = ahead**2 - behind**2 + thrift * ((away + ahead) ** 2 - (away + behind) ** 2)
    forwards = dearer + temperament.curiosity * lost <= 0.0
    for a in range(m):
        u[a] = _bounded(action, a, u[a] + (ahead if forwards else behind) * v[a])
    return doubt


@kernel
def _squared_effect(plan: Plan, v: Vector) -> float:
    """Σ‖B v‖² over the ages of input."""
    layout, result = plan.layout, 0.0
    for block in range(layout.n, layout.constant, layout.m):
        for i in range(layout.n):
            effect = 0.0
            for a in range(layout.m):
                effect += plan.theta[block + a, i] * v[a]
            result += effect**2
    return result


@kernel
def _error_size(plan: Plan) -> float:
    """The size of what there is to correct, which levels off far from the set-point."""
    temperament, squared = plan.temperament, 0.0
    for i in range(plan.layout.n):
        squared += plan.error[i] ** 2
    # Before any sample the noise is a guess, which must not stir a plant that is at rest.
    noise = min(max(plan.noise - _QUIET_VARIANCE, 0.0), 30.0 * squared)
    ceiling = temperament.probing_ceiling**2 * (1.0 + 10.0 * noise)
    return math.sqrt(squared / (1.0 + squared / ceiling) + temperament.probing_noise * noise)


@kernel
def _affordable(action: Action, distance: float, size: float) -> float:
    """How much of `distance` along the direction fits the bounds and the cost of a probe.

    Backing away from a bound that control is pressing against costs more than its length says.
    """
    u, v, reached, slope = action.u, action.direction, 0.0, 0.0
    for a in range(action.m):
        step = _bounded(action, a, u[a] + distance * v[a]) - u[a]
        reached += v[a] * step
        slope += 2.0 * step * (mx.dot(action.curvature[a], u) - action.pull[a])
    allowed = size**2 * mx.quadratic(action.curvature, v)
    return reached * allowed / slope if slope > allowed else reached


@kernel
def _bounded(action: Action, a: int, value: float) -> float:
    """`value` within input a's bounds. NaN passes, to be caught as a failure."""
    if value < action.low[a]:
        return action.low[a]
    return action.high[a] if value > action.high[a] else value
