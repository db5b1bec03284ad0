"""From the fits to the input: the optimistic model, its regulator, its observer and its target."""

import math

import numpy as np

from controller_service.adaptive.lag import detuning as detune
from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import observer as observing
from controller_service.adaptive.lag import regulator as regulating
from controller_service.adaptive.lag.detuning import SHARES, Detuning
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import History, block
from controller_service.adaptive.lag.margins import LoopResponse, evaluate
from controller_service.adaptive.lag.model import LagModel, measure_rise_time, runs_away, set_row
from controller_service.adaptive.lag.observer import Observer
from controller_service.adaptive.lag.regulator import LagRegulator, project
from controller_service.adaptive.lag.target import Target, aim, prepare
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from controller_service.planning.riccati import Regulator
from protocol.arrays import Array

# Each try slows the observer by a factor between these.
_OBSERVER_TRIES, _MOST_SLOWING, _LEAST_SLOWING = 6, 0.5, 0.9
# The caution grows by this factor for each swing after the first, up to the second.
_CAUTION, _MOST_CAUTION = 1.5, 6.0
_DETUNING_TRIES = 6
# The law is stable on every model within so many standard deviations of the estimate.
_PLAUSIBLE = 2.0


class LagLaw(Workspace):
    """All signals are scaled. `wanted` (m,) is the law's input before any bounds."""

    tunables: LagTunables
    fits: tuple[LagFit, ...]
    history: History
    model: LagModel
    # The same without optimism, on which limits are kept.
    estimate: LagModel
    regulator: LagRegulator
    observer: Observer
    target: Target
    lq: Regulator
    response: LoopResponse
    max_sensitivity: float
    detuning: Detuning
    # The optimistic model has each gain (n, m) moved outwards or inwards, by these signs.
    shift: Matrix
    next_flip: int
    # The factor by which a loop that swings is slowed, and whether a law has held a set-point.
    caution: float = 1.0
    proven: int
    # Whether those have changed since the last design.
    outdated: int
    # Whether both Riccati equations converged. If not, the gains are those of a finite horizon.
    converged: int
    # Whether the estimate runs away by itself, faster than a ramp.
    runs_away: int
    # Per state, the noise of a block's mean; per input, its rate limit a tick and its range.
    noise: Vector
    rate_limit: Vector
    low: Vector
    high: Vector
    wanted: Vector
    # The measured loads now, and what all loads together add to each state in a block.
    d: Vector
    load: Vector
    # Per measured load, 1 once its dead time is known. Until then it would be fed forward wildly.
    cancels: Vector
    theta: Vector
    variances: Vector
    slowness: Vector
    nothing: Vector
    KEPT = (
        *("model", "regulator", "observer", "target", "shift", "next_flip", "caution", "noise"),
        *("cancels", "estimate", "response", "detuning", "proven", "outdated"),
        *("converged", "runs_away"),
    )

    def __init__(
        self, fits: tuple[LagFit, ...], history: History, order: int, most_delay: int
    ) -> None:
        n, m = fits[0].n, fits[0].m
        self.fits, self.history, self.tunables = fits, history, fits[0].tunables
        self.model = model = LagModel(n, m, order, fits[0].width - m)
        self.estimate = LagModel(n, m, order, model.width - m)
        (self.d, self.cancels), self.load = np.zeros((2, model.width - m)), np.zeros(n)
        self.regulator, self.observer = LagRegulator(model, most_delay), Observer(model, history)
        size = n * (order + 1) + m * (most_delay + len(model.B))
        self.target, self.lq = Target(model), Regulator(np.zeros((size, size)), np.eye(max(n, m)))
        self.detuning = Detuning()
        self.shift, self.theta = np.ones((n, m)), np.zeros(len(fits[0].theta))
        self.response = LoopResponse(n, m, most_delay + len(model.B), len(fits[0].theta))
        self.noise, self.variances = np.zeros((2, n))
        self.rate_limit, self.low, self.high, self.slowness = np.zeros((4, m))
        self.wanted, self.nothing = mx.zeros(m), mx.zeros(max(n, m))


@kernel
def note_trial(law: LagLaw, swings: float, proven: bool) -> None:
    """A loop that keeps swinging has more gain than its model."""
    caution = min(_CAUTION ** max(swings - 1.0, 0.0), _MOST_CAUTION)
    law.outdated |= caution != law.caution or proven != law.proven
    law.caution, law.proven = caution, proven


@kernel
def design(law: LagLaw, level: int, error: float) -> bool:
    """Renew the law from the fits, for an error of this size. False if that failed."""
    model, law.outdated = law.model, 0
    model.level = law.estimate.level = level
    model.order = model.taps = law.estimate.order = law.estimate.taps = 1
    for i in range(model.n):
        mx.copy_vector(law.theta, law.fits[i].theta)
        _set_row(law, law.estimate, i)
        _set_optimistic_row(law, i)
    measure_rise_time(model)
    measure_rise_time(law.estimate)
    law.runs_away = runs_away(law.estimate)
    for j in range(model.m):
        law.slowness[j] = 0.5 * max(error, 1.0) / (law.rate_limit[j] * (1 << level))
    prepare(law.target, law.regulator.Q, law.regulator.R)
    share = law.tunables.move_share * math.sqrt(law.caution)
    regulating.weigh_moves(law.regulator, share, law.slowness)
    if not regulating.solve(law.regulator, law.lq) < math.inf:
        return False
    regulating.adopt(law.regulator, law.lq)
    if not _keep_margins(law) < math.inf:
        return False
    _search_optimistically(law)
    observing.restart(law.observer)
    return True


@kernel
def _keep_margins(law: LagLaw) -> float:
    """Design the observer for the better of two β. Returns the excess that is left."""
    detuning, shortfall = law.detuning, math.inf
    detuning.rival = (detuning.rival + 1) % len(SHARES)
    if detuning.rival != detuning.chosen and detuning.factors[detuning.chosen] > 1.0:
        excess = _detune(law, detuning.rival)
        shortfall = detune.shortfall(math.sqrt(law.response.load_error), excess)
    excess = _detune(law, detuning.chosen)
    if shortfall < detune.shortfall(math.sqrt(law.response.load_error), excess):
        detuning.chosen = detuning.rival
        excess = _detune(law, detuning.chosen)
    return excess


@kernel
def _detune(law: LagLaw, place: int) -> float:
    """Find the least λ that keeps the margins with this β, or else the one that comes nearest."""
    # A plant that may be falling has to be caught before it is calmed. A pendulum on a cart, with
    # more states than inputs, seldom allows the margin, and a slow observer would lose it.
    square, stable = law.model.n <= law.model.m, not law.runs_away
    calm = (square or stable) if law.proven else (square and stable)
    most = detune.most_detuning(law.max_sensitivity) if calm else 1.0
    share, way = SHARES[place], 1.0
    factor = tried = min(law.detuning.factors[place], most)
    excess = _realise(law, factor, share)
    for attempt in range(_DETUNING_TRIES):
        other, found = detune.next_factor(factor, excess, way, most), excess
        if other != factor:
            tried, found = other, _realise(law, other, share)
        if detune.shortfall(other, found) < detune.shortfall(factor, excess):
            factor, excess = other, found
        elif attempt == 0 and excess > 1.0:
            way = -1.0
        else:
            break
    law.detuning.factors[place] = factor
    return excess if tried == factor else _realise(law, factor, share)


@kernel
def _realise(law: LagLaw, factor: float, share: float) -> float:
    """Design the observer. Returns by what factor the worse margin is missed."""
    regulator, response = law.regulator, law.response
    speed = law.tunables.observer_speed / factor**share
    converged = _design_observer(law, speed, factor ** (share - 1.0) / law.caution)
    law.converged = regulator.converged and converged
    unit = law.observer.present
    for i in range(law.model.n):
        for place in range(len(unit)):
            unit[place] = place == i
        _answer(law, unit)
        for a in range(law.model.m):
            response.on_load[a, i] = law.wanted[a]
    evaluate(response, regulator, law.observer.L, law.estimate, law.fits)
    # With more states than inputs, most coefficients are never excited, and never matter.
    doubt = _PLAUSIBLE * response.doubt * (law.model.n <= law.model.m)
    return max(response.peak / law.max_sensitivity, doubt)


@kernel
def _search_optimistically(law: LagLaw) -> None:
    """One step of a search for the cheapest model in the confidence set, which goes on from one
    design to the next."""
    law.next_flip = (law.next_flip + 1) % law.shift.size
    i, j = divmod(law.next_flip, law.model.m)
    # In a well known model, the flip changes too little to be worth a Riccati equation.
    if law.tunables.optimism > 0.0 and not lag.is_certain(law.fits[i], j):
        cost = regulating.solve(law.regulator, law.lq)
        law.shift[i, j] *= -1.0
        _set_optimistic_row(law, i)
        flipped = regulating.solve(law.regulator, law.lq)
        law.shift[i, j] *= -1.0
        _set_optimistic_row(law, i)
        law.shift[i, j] *= -1.0 if flipped < cost else 1.0


@kernel
def _set_optimistic_row(law: LagLaw, i: int) -> None:
    """θ + β Σⱼ ±C eⱼ/√(m Cⱼⱼ), where eⱼ picks input j's lasting effect."""
    fit, theta = law.fits[i], law.theta
    C = lag.covariance(fit)
    mx.copy_vector(theta, fit.theta)
    for j in range(fit.m):
        place = lag.input_index(fit, j)
        if C[place, place] > 0.0:
            size = law.shift[i, j] * math.copysign(law.tunables.optimism, fit.theta[place])
            size /= math.sqrt(fit.m * C[place, place])
            for k in range(len(C)):
                theta[k] += size * C[place, k]
    _set_row(law, law.model, i)


@kernel
def _set_row(law: LagLaw, model: LagModel, i: int) -> None:
    """From `theta`, without the loads that are not yet to be cancelled."""
    fit, theta = law.fits[i], law.theta
    for j in range(fit.m, fit.width):
        for place in range(lag.input_index(fit, j), lag.input_index(fit, j + 1)):
            theta[place] *= law.cancels[j - fit.m]
    set_row(model, fit, theta)


@kernel
def _design_observer(law: LagLaw, speed: float, reset: float) -> bool:
    """As fast as the dead time allows, and slower if noise would shake the actuator."""
    tunables = law.tunables
    for i in range(law.model.n):
        law.variances[i] = law.noise[i] + tunables.accuracy**2
    for _ in range(_OBSERVER_TRIES):
        converged = observing.design(law.observer, law.lq, law.variances, speed, reset)
        excess = _input_noise(law) / tunables.input_noise
        if excess < 1.0:
            break
        speed *= max(_MOST_SLOWING, min(_LEAST_SLOWING, excess**-0.5))
    return converged


@kernel
def _input_noise(law: LagLaw) -> float:
    """The deviation of the move that one block's sensor noise causes."""
    variance = 0.0
    for i in range(law.model.n):
        _answer(law, law.observer.L[i])
        for a in range(law.model.m):
            law.response.on_innovation[a, i] = law.wanted[a]
        for a in range(law.model.m):
            variance += law.noise[i] * (law.wanted[a] / law.model.unit[a]) ** 2 / law.model.m
    return math.sqrt(variance)


@kernel
def _answer(law: LagLaw, estimate: Array) -> None:
    """Set `wanted` to what this change of the estimate adds to the input."""
    aim(law.target, estimate, law.nothing[: len(law.target.x)], law.regulator.R, law.nothing)
    _feed_back(law, estimate, 0.0)


@kernel
def demand(law: LagLaw, reference: Array) -> None:
    """Set `wanted` for this tick."""
    observer, target, n = law.observer, law.target, law.model.n
    observing.observe(observer)
    last = block(law.history, law.model.level, observer.next - 1)
    for i in range(n):
        law.load[i] = observer.present[i]
        for j in range(len(law.d)):
            for k in range(law.model.taps):
                law.load[i] += law.model.B[k, i, law.model.m + j] * law.d[j]
    aim(target, law.load, reference, law.regulator.R, last[n:])
    project(target.u, target.curvature, law.low, law.high, target.pull)
    _feed_back(law, observer.present, 1.0)


@kernel
def _feed_back(law: LagLaw, estimate: Array, with_past_inputs: float) -> None:
    model, regulator, target, n = law.model, law.regulator, law.target, law.model.n
    for a in range(model.m):
        u = 0.0
        for k in range(model.order):
            for i in range(n):
                u += regulator.G_x[a, k * n + i] * (estimate[n + k * n + i] - target.x[i])
        for age in range(regulator.ages):
            sample = block(law.history, model.level, law.observer.next - 1 - age)
            u += with_past_inputs * sample[n + a] * (age == 0)
            for j in range(model.m):
                u += regulator.G_u[a, age, j] * (with_past_inputs * sample[n + j] - target.u[j])
        law.wanted[a] = u
