"""One state's response to the inputs, for one structure, by Sherman–Morrison steps.

With blocks as the unit of time, σ = Δ/ω and every signal passed through p lags of bandwidth ω,

    σᵖx(t) = Σₖ aₖ σᵏx(t − 1) + Σⱼ Σₖ bⱼₖ σᵏuⱼ(t − Lⱼ) + c + e(t).

The lags keep sensor noise from biasing a and b. A coupled structure has the other states' terms
too. The load c wanders a little, and jumps when e is a surprise.
"""

import math

import numpy as np

from controller_service.lag.history import BLOCKS, History, block, completed, oldest
from controller_service.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel, unrolled_kernel
from controller_service.numerics.simd import reshaped
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

# A structure is a vector: p, the terms per input, the lags' time 1/ω in half octaves, whether it
# is coupled, whether the plant rested when the data began, and then each L.
ORDER, TAPS, SMOOTHING, COUPLED, RESTED, DELAYS = range(6)
MAX_TERMS = 4
MOVING, AT_REST, TAKEN_OVER = range(3)
_FREEDOM = 5
LOG_NORMALISER = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - 0.5 * math.log(_FREEDOM * math.pi)
)
_NOISE_MEMORY = 30.0
_SETTLING = 4.0
_FAR = 30.0
_MOTION_BLOCKS = 3.0


class LagFit(Workspace):
    """θ (d,) is [c, a for each state that counts, b for each input], with covariance C (d, d)."""

    n: int
    m: int
    row: int
    tunables: LagTunables
    structure: Vector
    theta: Vector
    memory: Vector
    # Per signal: the lags' states, σᵏ of their output, and the level that is taken off it.
    lags: Matrix
    rates: Matrix
    centre: Vector
    # The variance of e, its floor, and what the last surprise and the lags' start add to it.
    noise: float
    floor: float
    unrest: float
    transient: float
    # The first block learned, the next one, and the one at which the last surprise began.
    start: int
    next: int
    surprised_at: int
    # The log-density that each recent block had before it was learned.
    scores: Vector
    proof: Vector
    error: float
    motion: float
    z: Vector
    gain: Vector
    KEPT = (
        *("structure", "theta", "memory", "lags", "rates", "centre", "noise", "floor", "unrest"),
        *("transient", "start", "next", "surprised_at", "scores", "z", "motion", "row", "proof"),
    )

    def __init__(self, n: int, m: int, row: int, most: int, tunables: LagTunables) -> None:
        self.n, self.m, self.row, self.tunables = n, m, row, tunables
        self.structure, self.scores = np.zeros(DELAYS + m), np.zeros(BLOCKS)
        self.structure[[ORDER, TAPS, RESTED]] = 1
        self.theta, self.z, self.gain = (mx.zeros(most) for _ in range(3))
        self.memory = mx.zeros(most, most).reshape(-1)
        self.lags, self.rates = (
            np.zeros((n + m + 1, MAX_TERMS)),
            np.zeros((n + m + 1, MAX_TERMS + 1)),
        )
        self.centre, self.proof = np.zeros(n + m), np.zeros(m)


@kernel
def bandwidth(fit: LagFit) -> float:
    return math.exp2(-0.5 * fit.structure[SMOOTHING])


@kernel
def states(fit: LagFit) -> range:
    """The states that have terms in the equation."""
    return range(fit.n) if fit.structure[COUPLED] else range(fit.row, fit.row + 1)


@unrolled_kernel
def state_index(fit: LagFit, i: int) -> int:
    """Where state i's a₀ lies in θ."""
    return 1 + int(fit.structure[ORDER] * fit.structure[COUPLED]) * i


@unrolled_kernel
def input_index(fit: LagFit, j: int) -> int:
    """Where input j's b₀ lies in θ. For j = m, that is θ's length."""
    return state_index(fit, fit.n - 1) + int(fit.structure[ORDER] + fit.structure[TAPS] * j)


@unrolled_kernel
def covariance(fit: LagFit) -> Array:
    side = mx.padded(input_index(fit, fit.m))
    return reshaped(fit.memory, (side, side))


@kernel
def set_prior(fit: LagFit, noise: float) -> None:
    """Forget all data. `noise` is the sensor's variance over a block."""
    tunables, C, theta = fit.tunables, covariance(fit), fit.theta
    mx.clear(C)
    inputs = input_index(fit, 0)
    for k in range(len(theta)):
        theta[k] = 0.0
    for k in range(input_index(fit, fit.m)):
        C[k, k] = tunables.t5**2 if 0 < k < inputs else tunables.gain_std**2
    order, own = int(fit.structure[ORDER]), state_index(fit, fit.row)
    for k in range(1, inputs):
        if not own <= k < own + order:
            C[k, k] = tunables.t24**2
    for k in range(order):
        theta[own + k] = -(tunables.t1 ** (order - k)) * (order if k else 1)
    fit.noise, fit.floor = noise + tunables.accuracy**2, tunables.t15 * noise + tunables.accuracy**2
    fit.unrest = fit.motion = 0.0
    for j in range(fit.m):
        fit.proof[j] = 0.0


@kernel
def attach(fit: LagFit, history: History, rung: int, start: int, reading_noise: float) -> None:
    """Make the lags ready for block `start`, by running them over the blocks before it."""
    n, omega = fit.n, bandwidth(fit)
    first = start - 1 - int(_SETTLING * fit.structure[ORDER] / omega)
    first = max(first, oldest(history, rung))
    for s in range(n + fit.m):
        delay = 0 if s < n else int(fit.structure[DELAYS + s - n])
        fit.centre[s] = block(history, rung, first - delay)[s]
        _rest_at(fit, s, fit.centre[s])
    _rest_at(fit, n + fit.m, 0.0 if fit.structure[RESTED] == TAKEN_OVER else 1.0)
    for k in range(len(fit.z)):
        fit.z[k] = 0.0
    fit.transient = reading_noise
    for index in range(first + 1, start):
        _filter(fit, history, rung, index, omega)
    fit.start = fit.next = fit.surprised_at = start


@kernel
def carry_over(fit: LagFit, history: History, rung: int, reading_noise: float) -> None:
    """Go on with a history that has just begun. The plant may be on the move, under a new load."""
    for s in range(fit.n + fit.m):
        _rest_at(fit, s, history.first[s])
    _rest_at(fit, fit.n + fit.m, 1.0)
    fit.transient, fit.unrest = reading_noise + 1.0, fit.floor
    fit.start, fit.next, fit.surprised_at = -BLOCKS, 0, 0


@kernel
def _rest_at(fit: LagFit, s: int, level: float) -> None:
    for k in range(MAX_TERMS):
        fit.lags[s, k], fit.rates[s, k + 1] = level, 0.0
    fit.rates[s, 0] = level


@kernel
def catch_up(fit: LagFit, history: History, rung: int, rival: Array, hopeless: float) -> float:
    """Learn every block up to now. Returns the lead of their scores over those in `rival`."""
    omega, lead = bandwidth(fit), 0.0
    while fit.next < completed(history, rung) and lead > hopeless:
        target, place = _filter(fit, history, rung, fit.next, omega), fit.next & (BLOCKS - 1)
        sample, before = block(history, rung, fit.next), block(history, rung, fit.next - 1)
        was_read = sample[fit.n + fit.m] > 0.0
        if before[fit.n + fit.m] == 0.0:
            # The lags have been fed a held reading.
            fit.transient = max(fit.transient, (sample[fit.row] - before[fit.row]) ** 2 / 4)
        score = _learn(fit, target, omega, sample[-1] > 0.0) if was_read else 0.0
        fit.scores[place] = score if sample[-1] > 0.0 else 0.0
        fit.motion = (1.0 - 1.0 / _MOTION_BLOCKS) * fit.motion + sample[fit.row] - before[fit.row]
        lead += fit.scores[place] - rival[place]
        fit.next += 1
    return lead


@kernel
def _filter(fit: LagFit, history: History, rung: int, index: int, omega: float) -> float:
    """Pass one block through the lags, and fill the regressor z. Returns σᵖx(t)."""
    z, rates, n, place = fit.z, fit.rates, fit.n, 1
    order, taps = int(fit.structure[ORDER]), int(fit.structure[TAPS])
    sample = block(history, rung, index)
    if rates[n + fit.m, 0] < 1.0 - 1e-9 and index >= fit.structure[DELAYS]:
        _smooth(fit, n + fit.m, 1.0, omega, order, 1)
    z[0] = rates[n + fit.m, 0]
    for i in states(fit):
        for k in range(order):
            z[place + k] = rates[i, k]
        z[place] -= fit.centre[i]
        _smooth(fit, i, sample[i], omega, order, order + 1)
        place += order
    for s in range(n, n + fit.m):
        delay = fit.structure[DELAYS + s - n]
        newer = block(history, rung, index - int(delay))[s]
        older = block(history, rung, index - int(delay) - 1)[s]
        _smooth(fit, s, newer + (delay - int(delay)) * (older - newer), omega, order, taps)
        for k in range(taps):
            z[place + k] = rates[s, k]
        z[place] -= fit.centre[s]
        place += taps
    fit.transient *= 1.0 - omega / order
    return rates[fit.row, order]


@unrolled_kernel
def _smooth(fit: LagFit, s: int, value: float, omega: float, order: int, terms: int) -> None:
    lags, rates, per_omega = fit.lags[s], fit.rates[s], 1.0 / omega
    for k in range(order):
        value = lags[k] = lags[k] + omega * (value - lags[k])
    for k in range(terms):
        rates[k], value = value, (value - rates[k]) * per_omega


@kernel
def _learn(fit: LagFit, target: float, omega: float, stirred: bool) -> float:
    """With g = Cz and s = zᵀg + r:  θ += g e/s,  C −= g gᵀ/s. Returns the log-density of e."""
    tunables, C = fit.tunables, covariance(fit)
    shape = (len(C),)
    theta, z, gain = reshaped(fit.theta, shape), reshaped(fit.z, shape), reshaped(fit.gain, shape)
    C[0, 0] += fit.unrest + (tunables.load_drift * omega) ** 2 * fit.noise
    mx.combine_rows(gain, z, C)
    own = state_index(fit, fit.row)
    r = fit.noise + fit.transient + (tunables.linearity * fit.motion) ** 2
    spread = r + abs(mx.dot(z, gain))
    error = fit.error = target - mx.dot(z, theta)
    squared = error**2 / spread
    tail = 1.0 + squared / _FREEDOM
    score = LOG_NORMALISER - 0.5 * math.log(spread * tail**6)
    seen = fit.noise * min(squared, tunables.surprise**2)
    fit.noise = max(fit.noise + r / spread * (seen - fit.noise) / _NOISE_MEMORY, fit.floor)
    fit.unrest *= 1.0 - 0.5 * omega
    if squared > tunables.surprise**2:
        if fit.unrest < fit.floor:
            fit.surprised_at = fit.next
        fit.unrest = max(fit.unrest, tunables.t4 * error**2)
        _recentre(fit, C)
        mx.scale(C, 1.0 + tunables.t7, C)
        _doubt_gains(fit, C, error, tunables.gain_doubt)
        C[0, 0] += error**2
        mx.combine_rows(gain, z, C)
        spread = r + abs(mx.dot(z, gain))
    if stirred:
        for k in range(len(C)):
            theta[k] += gain[k] * (error / spread)
        mx.add_outer(C, -1.0 / spread, gain, gain)
    else:
        # Noise that goes round the loop shows the controller, not the plant. Only c is learned.
        theta[0] += gain[0] * (error / spread)
        for k in range(len(C)):
            C[k, 0] = C[0, k] = C[0, k] - gain[0] * gain[k] / spread
    if abs(z[own]) > _FAR:
        _recentre(fit, C)
    return score


@kernel
def _recentre(fit: LagFit, C: Array) -> None:
    """Take the present levels off the signals, so that c is the only term in the operating point."""
    if fit.z[0] < 0.999:
        return
    for i in states(fit):
        _shift(fit, C, i, state_index(fit, i))
    for j in range(fit.m):
        _shift(fit, C, fit.n + j, input_index(fit, j))


@kernel
def _shift(fit: LagFit, C: Array, s: int, place: int) -> None:
    level, fit.z[place] = fit.z[place], 0.0
    fit.centre[s] += level
    fit.theta[0] += level * fit.theta[place]
    for k in range(len(C)):
        C[0, k] += level * C[place, k]
    for k in range(len(C)):
        C[k, 0] += level * C[k, place]


@kernel
def _doubt_gains(fit: LagFit, C: Array, error: float, most: float) -> None:
    """A load and a change of gain look alike at first, so a surprise also reopens the gains."""
    tunables, theta = fit.tunables, fit.theta
    for j in range(fit.m):
        first, last = input_index(fit, j), input_index(fit, j + 1)
        fit.proof[j] = evidence(fit, j) * (most < 1.0)
        room = most**2 * theta[first] ** 2 - C[first, first]
        if room > 0.0:
            share = min(room, tunables.gain_reopening * error**2) / theta[first] ** 2
            for a in range(first, last):
                for b in range(first, last):
                    C[a, b] += share * theta[a] * theta[b]


@kernel
def certainty(fit: LagFit, j: int) -> float:
    """How many standard deviations input j's lasting effect stands clear of zero."""
    place = input_index(fit, j)
    variance = covariance(fit)[place, place]
    return abs(fit.theta[place]) / math.sqrt(variance) if variance > 0.0 else 0.0


@kernel
def evidence(fit: LagFit, j: int) -> float:
    """The greatest certainty that there has been, unless the sign has since come into doubt."""
    now = certainty(fit, j)
    return max(now, fit.proof[j]) if now > 0.5 / fit.tunables.gain_doubt else now


@kernel
def has_answered(fit: LagFit) -> bool:
    best = 0.0
    for j in range(fit.m):
        best = max(best, evidence(fit, j) if fit.tunables.t17 else certainty(fit, j))
    return best > fit.tunables.significance


@kernel
def is_certain(fit: LagFit, j: int) -> bool:
    return certainty(fit, j) > fit.tunables.t9 * fit.tunables.significance


@kernel
def is_as_certain(fit: LagFit, other: LagFit) -> bool:
    """Whether `fit` is certain of the inputs' effects, or at least no less so than `other`."""
    mine = theirs = 0.0
    for j in range(fit.m):
        mine = max(mine, evidence(fit, j) if fit.tunables.t18 else certainty(fit, j))
        theirs = max(theirs, evidence(other, j))
    significance = fit.tunables.significance
    return mine > min(max(theirs, significance), fit.tunables.t9 * significance)


@kernel
def relative_doubt(fit: LagFit, j: int) -> float:
    """The deviation of input j's lasting effect over the largest input's effect, at most 1."""
    largest = 0.0
    for other in range(fit.m):
        largest = max(largest, abs(fit.theta[input_index(fit, other)]))
    place = input_index(fit, j)
    deviation = math.sqrt(abs(covariance(fit)[place, place]))
    return deviation / largest if deviation < largest else 1.0


@kernel
def doubt_everything(fit: LagFit) -> None:
    """Let the gains be anything, even reversed, until the input has moved again."""
    C = covariance(fit)
    _recentre(fit, C)
    _doubt_gains(fit, C, math.inf, 2.0)
    fit.surprised_at = fit.next


@kernel
def copy_fit(out: LagFit, fit: LagFit) -> None:
    mx.copy_vector(out.structure, fit.structure)
    mx.copy_vector(out.theta, fit.theta)
    mx.copy(covariance(out), covariance(fit))
    mx.copy_vector(out.z, fit.z)
    mx.copy_vector(out.proof, fit.proof)
    mx.copy_vector(out.centre, fit.centre)
    for s in range(len(fit.lags)):
        mx.copy_vector(out.lags[s], fit.lags[s])
        mx.copy_vector(out.rates[s], fit.rates[s])
    out.noise, out.floor, out.unrest = fit.noise, fit.floor, fit.unrest
    out.transient, out.start, out.next = fit.transient, fit.start, fit.next
    out.surprised_at, out.motion = fit.surprised_at, fit.motion
    for index in range(max(fit.start, fit.next - BLOCKS), fit.next):
        out.scores[index & (BLOCKS - 1)] = fit.scores[index & (BLOCKS - 1)]
