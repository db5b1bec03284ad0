"""Learning a fit's coefficients, one Sherman–Morrison step a block.

With e = σᵖx − θᵀz, g = Cz and s = zᵀg + r:   θ += g e/s,   C −= g gᵀ/s.

r is the learned variance of e. An e of over three deviations is a surprise: the load is then free
to jump, and the gains are reopened.
"""

import math

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import regressor
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import BLOCKS, EXCITED, READ, History, block, completed
from controller_service.adaptive.lag.structure import AT_REST, BEFORE, COUPLED, MOVING, ORDER
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import reshaped
from protocol.arrays import Array

# Errors are scored by Student's distribution, so that one load does not decide between fits.
_FREEDOM = 5
LOG_NORMALISER = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - 0.5 * math.log(_FREEDOM * math.pi)
)
# Keeps the density's power finite.
_WILDEST = 1e20
_SURPRISE = 3.0**2
_NOISE_BLOCKS, _MOTION_BLOCKS = 30.0, 3.0
# The prior has every pole at this share of the lags' bandwidth, give or take all of it.
_PRIOR_POLE = 0.3
# The sensor's noise is itself an estimate, so r may fall to this share of it.
_FLOOR_SHARE = 0.5
# A load comes through the lags bit by bit, so each surprise shows about this share of its square.
_SHARE_SEEN = 0.1
# A load wanders by this share of the noise in the lags' time.
_LOAD_DRIFT = 0.01
# The centre follows a state that has gone this many scales from it.
_FAR = 30.0
# Shorter gaps, in blocks, are those of a sensor that is merely slower than the loop.
_LONG_GAP = 8


@kernel
def set_floor(fit: LagFit, block_noise: float) -> None:
    fit.floor = _FLOOR_SHARE * block_noise + fit.tunables.accuracy**2


@kernel
def restart(
    fit: LagFit, history: History, level: int, start: int, block_noise: float, tick_noise: float
) -> None:
    """Forget all data, to learn from block `start` on. The noises are variances of the sensor."""
    tunables, C, theta = fit.tunables, lag.covariance(fit), fit.theta
    order, own = int(fit.structure[ORDER]), lag.state_index(fit, fit.row)
    mx.clear(C)
    for k in range(len(theta)):
        theta[k] = 0.0
    for k in range(lag.input_index(fit, fit.width)):
        C[k, k] = 1.0 if 0 < k < lag.input_index(fit, 0) else fit.gain_std**2
    for k in range(order):
        theta[own + k] = -(_PRIOR_POLE ** (order - k)) * (order if k else 1)
    if fit.structure[BEFORE] == AT_REST:
        C[0, 0] = tick_noise
    for j in range(fit.m):
        fit.proof[j] = 0.0
    set_floor(fit, block_noise)
    fit.noise, fit.transient = block_noise + tunables.accuracy**2, tick_noise
    fit.load_variance = fit.motion = 0.0
    fit.start = fit.next = fit.surprised_at = fit.blind_until = fit.scored_from = start
    regressor.attach(fit, history, level, start, True)


@kernel
def carry_over(fit: LagFit, history: History, level: int) -> None:
    """Go on from now, with what other data have taught. The load may be a new one."""
    now = completed(history, level)
    fit.structure[BEFORE] = MOVING
    regressor.attach(fit, history, level, now, False)
    C = lag.covariance(fit)
    for s in range(fit.n + fit.width):
        if s >= fit.n or s == fit.row or fit.structure[COUPLED]:
            place = lag.input_index(fit, s - fit.n) if s >= fit.n else lag.state_index(fit, s)
            fit.z[place] = fit.rates[s, 0] - fit.centre[s]
            _shift(fit, C, s, place)
    if history.ticks == 0 and fit.n <= fit.m:
        # A start without a bump: the input in force is taken to hold the plant.
        fit.theta[0] = 0.0
    for k in range(1, len(C)):
        # So that doubt about a gain does not move the prediction for the present input.
        C[0, k] = C[k, 0] = 0.0
    fit.transient, fit.load_variance, fit.motion = 1.0, fit.floor, 0.0
    fit.start, fit.next = -BLOCKS, now
    fit.surprised_at = fit.blind_until = fit.scored_from = now


@kernel
def catch_up(fit: LagFit, history: History, level: int, rival: Array, hopeless: float) -> float:
    """Learn every block up to now. Returns the lead of their scores over those in `rival`, and
    stops early once that is below `hopeless`."""
    omega, lead, row = lag.bandwidth(fit), 0.0, fit.row
    fit.next = max(fit.next, completed(history, level) - BLOCKS)
    while fit.next < completed(history, level) and lead > hopeless:
        target = regressor.advance(fit, history, level, fit.next, omega)
        sample, before = block(history, level, fit.next), block(history, level, fit.next - 1)
        move, place, score = sample[row] - before[row], fit.next & (BLOCKS - 1), 0.0
        if before[READ] == 0.0:
            # The lags have been fed a held reading, which was off by about half of this move.
            fit.transient = max(fit.transient, (0.5 * move) ** 2)
        if sample[READ] > 0.0:
            if before[READ] == 0.0 and _ends_long_gap(history, level, fit.next):
                fit.blind_until = fit.next + regressor.settling_blocks(fit)
            excited = sample[EXCITED] >= 0.5 and fit.next >= fit.blind_until
            score = _learn(fit, target, omega, excited)
        fit.scores[place] = score
        lead += score - rival[place]
        fit.motion += move - fit.motion / _MOTION_BLOCKS
        fit.next += 1
    return lead


@kernel
def _ends_long_gap(history: History, level: int, index: int) -> bool:
    read = 0.0
    for age in range(1, _LONG_GAP + 1):
        read += block(history, level, index - age)[READ]
    return read == 0.0


@kernel
def _learn(fit: LagFit, target: float, omega: float, excited: bool) -> float:
    """Returns the log-density that e had."""
    C = lag.covariance(fit)
    shape = (len(C),)
    theta, z, gain = reshaped(fit.theta, shape), reshaped(fit.z, shape), reshaped(fit.gain, shape)
    C[0, 0] += fit.load_variance + (_LOAD_DRIFT * omega) ** 2 * fit.noise
    fit.load_variance *= 1.0 - 0.5 * omega
    r = fit.noise + fit.transient + (fit.tunables.linearity * fit.motion) ** 2
    mx.combine_rows(gain, z, C)
    spread = r + abs(mx.dot(z, gain))
    error = fit.error = target - mx.dot(z, theta)
    squared = error**2 / spread
    tail = min(1.0 + squared / _FREEDOM, _WILDEST)
    score = LOG_NORMALISER - 0.5 * math.log(spread * tail ** (_FREEDOM + 1))
    growth = r / spread * (min(squared, _SURPRISE) - 1.0) / _NOISE_BLOCKS
    fit.noise = max(fit.noise * (1.0 + growth), fit.floor)
    if squared > _SURPRISE:
        _take_surprise(fit, C, error, excited)
        mx.combine_rows(gain, z, C)
        spread = r + abs(mx.dot(z, gain))
    if excited:
        for k in range(len(C)):
            theta[k] += gain[k] * (error / spread)
        mx.add_outer(C, -1.0 / spread, gain, gain)
    else:
        # Noise that goes round the loop shows the controller, not the plant. Only c is learned.
        theta[0] += gain[0] * (error / spread)
        for k in range(len(C)):
            C[k, 0] = C[0, k] = C[0, k] - gain[0] * gain[k] / spread
    if abs(z[lag.state_index(fit, fit.row)]) > _FAR:
        _recentre(fit, C)
    return score if excited else 0.0


@kernel
def _take_surprise(fit: LagFit, C: Array, error: float, excited: bool) -> None:
    """A load and a change of gain look alike at first, so both are allowed for."""
    if fit.load_variance < fit.floor:
        fit.surprised_at = fit.next
    fit.load_variance = max(fit.load_variance, _SHARE_SEEN * error**2)
    _recentre(fit, C)
    for j in range(fit.m if excited else 0):
        fit.proof[j] = lag.evidence(fit, j)
        _reopen_gain(fit, C, j, fit.tunables.gain_doubt, error**2 / _SHARE_SEEN)
    C[0, 0] += error**2


@kernel
def doubt_direction(fit: LagFit) -> None:
    """Let the gains be anything, even reversed, until the input has moved again."""
    C = lag.covariance(fit)
    _recentre(fit, C)
    for j in range(fit.m):
        fit.proof[j] = 0.0
        _reopen_gain(fit, C, j, 2.0, math.inf)
    fit.surprised_at = fit.next


@kernel
def _reopen_gain(fit: LagFit, C: Array, j: int, share: float, most: float) -> None:
    """Doubt a common factor on input j's terms, until b₀'s deviation is `share` of it. At most
    the variance `most` is added."""
    theta, first, last = fit.theta, lag.input_index(fit, j), lag.input_index(fit, j + 1)
    room = (share * theta[first]) ** 2 - C[first, first]
    if room > 0.0:
        variance = min(room, most) / theta[first] ** 2
        for a in range(first, last):
            for b in range(first, last):
                C[a, b] += variance * theta[a] * theta[b]


@kernel
def _recentre(fit: LagFit, C: Array) -> None:
    """Take the present levels off the signals, so that c alone holds the operating point."""
    if regressor.has_full_load(fit):
        for i in lag.states(fit):
            _shift(fit, C, i, lag.state_index(fit, i))
        for j in range(fit.width):
            _shift(fit, C, fit.n + j, lag.input_index(fit, j))


@kernel
def _shift(fit: LagFit, C: Array, s: int, place: int) -> None:
    value, fit.z[place] = fit.z[place], 0.0
    fit.centre[s] += value
    fit.theta[0] += value * fit.theta[place]
    for k in range(len(C)):
        C[0, k] += value * C[place, k]
    for k in range(len(C)):
        C[k, 0] += value * C[k, place]
