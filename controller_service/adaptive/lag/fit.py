"""One state's equation, and what is known of its coefficients.

With blocks as the unit of time, σ = Δ/ω and every signal passed through p lags of bandwidth ω,

    σᵖx(t) = Σₖ aₖ σᵏx(t − 1) + Σⱼ Σₖ bⱼₖ σᵏuⱼ(t − Lⱼ) + c + e(t).

The lags keep sensor noise from biasing a and b. A coupled structure has the other states' terms
too. bⱼ₀ is input j's lasting effect, and c the unmeasured load. Measured loads follow the m inputs
as further ones, up to `width`.
"""

import math

import numpy as np

from controller_service.adaptive.lag.history import BLOCKS
from controller_service.adaptive.lag.structure import (
    AT_REST,
    BEFORE,
    COUPLED,
    DELAYS,
    MAX_TERMS,
    ORDER,
    SMOOTHING,
    TAPS,
)
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.simd import reshaped
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array

# A gain this many times as clear as it must be to be acted on is certain.
CERTAIN = 3.0


class LagFit(Workspace):
    """θ (d,) is [c, a for each state that counts, b for each input], with covariance C (d, d)."""

    n: int
    m: int
    width: int
    row: int
    tunables: LagTunables
    structure: Vector
    theta: Vector
    # Room for C at its largest.
    memory: Vector
    # Per state, per input and for the load: the lags' states, and σᵏ of their output.
    lags: Matrix
    rates: Matrix
    # The levels that are taken off the states and inputs, to keep C well conditioned.
    centre: Vector
    # The variance of e and its floor, what the lags' start adds to it, and the recent move of x.
    noise: float
    floor: float
    transient: float
    motion: float
    # The variance per block that the last surprise still adds to c.
    load_variance: float
    # The first block learned, the next one, and the one at which the last surprise began.
    start: int
    next: int
    surprised_at: int
    # Before this block `scores` are not its own: it knows the plant from other data.
    scored_from: int
    # Before this block the lags still hold readings that were made up, and only c is learned.
    blind_until: int
    # The log-density that each recent block had before it was learned, or 0 if it was not.
    scores: Vector
    # Per input, the greatest certainty before a surprise reopened its gain.
    proof: Vector
    # The prior deviation of each b.
    gain_std: float
    error: float
    z: Vector
    gain: Vector
    KEPT = (
        *("row", "structure", "theta", "memory", "lags", "rates", "centre", "noise", "floor"),
        *("transient", "motion", "load_variance", "start", "next", "surprised_at", "scores"),
        *("proof", "blind_until", "scored_from", "error", "z", "gain_std"),
    )

    def __init__(
        self, n: int, m: int, row: int, unknowns: int, tunables: LagTunables, loads: int = 0
    ) -> None:
        self.n, self.m, self.width, self.row, self.tunables = n, m, m + loads, row, tunables
        self.gain_std = tunables.gain_std
        self.structure, self.scores = np.zeros(DELAYS + self.width), np.zeros(BLOCKS)
        self.structure[[ORDER, TAPS, BEFORE]] = 1, 1, AT_REST
        self.theta, self.z, self.gain = (mx.zeros(unknowns) for _ in range(3))
        self.memory = mx.zeros(unknowns, unknowns).reshape(-1)
        self.lags, self.rates = np.zeros((2, n + self.width + 1, MAX_TERMS + 1))
        self.centre, self.proof = np.zeros(n + self.width), np.zeros(m)

    def blank(self) -> "LagFit":
        """Another with room for the same."""
        return LagFit(self.n, self.m, self.row, len(self.theta), self.tunables, self.width - self.m)


@kernel
def bandwidth(fit: LagFit) -> float:
    return math.exp2(-0.5 * fit.structure[SMOOTHING])


@kernel
def states(fit: LagFit) -> range:
    """The states that have terms in the equation."""
    return range(fit.n) if fit.structure[COUPLED] else range(fit.row, fit.row + 1)


@kernel
def state_index(fit: LagFit, i: int) -> int:
    """Where state i's a₀ lies in θ."""
    return 1 + int(fit.structure[ORDER] * fit.structure[COUPLED]) * i


@kernel
def input_index(fit: LagFit, j: int) -> int:
    """Where input j's b₀ lies in θ. For j = width, that is θ's length."""
    return state_index(fit, fit.n - 1) + int(fit.structure[ORDER] + fit.structure[TAPS] * j)


@kernel
def covariance(fit: LagFit) -> Array:
    side = mx.padded(input_index(fit, fit.width))
    return reshaped(fit.memory, (side, side))


@kernel
def effect(fit: LagFit, j: int) -> float:
    return fit.theta[input_index(fit, j)]


@kernel
def effect_std(fit: LagFit, j: int) -> float:
    place = input_index(fit, j)
    return math.sqrt(abs(covariance(fit)[place, place]))


@kernel
def certainty(fit: LagFit, j: int) -> float:
    """How many standard deviations input j's lasting effect stands clear of zero."""
    std = effect_std(fit, j)
    return abs(effect(fit, j)) / std if std > 0.0 else 0.0


@kernel
def is_certain(fit: LagFit, j: int) -> bool:
    return certainty(fit, j) > CERTAIN * fit.tunables.significance


@kernel
def evidence(fit: LagFit, j: int) -> float:
    """The greatest certainty that there has been, unless the sign has since come into doubt."""
    now = certainty(fit, j)
    return max(now, fit.proof[j]) if now > 0.5 / fit.tunables.gain_doubt else now


@kernel
def best_evidence(fit: LagFit) -> float:
    best = 0.0
    for j in range(fit.m):
        best = max(best, evidence(fit, j))
    return best


@kernel
def is_significant(fit: LagFit) -> bool:
    return best_evidence(fit) > fit.tunables.significance


@kernel
def may_replace(fit: LagFit, other: LagFit) -> bool:
    """Whether `fit` is certain of the inputs' effects, or at least no less so than `other`."""
    significance = fit.tunables.significance
    return best_evidence(fit) > min(max(best_evidence(other), significance), CERTAIN * significance)


@kernel
def relative_doubt(fit: LagFit, j: int) -> float:
    """The deviation of input j's lasting effect over the largest input's effect, at most 1."""
    largest, std = 0.0, effect_std(fit, j)
    for other in range(fit.m):
        largest = max(largest, abs(effect(fit, other)))
    return std / largest if std < largest else 1.0


@kernel
def relative_size(fit: LagFit, j: int) -> float:
    """Input j's lasting effect over the largest input's."""
    largest = 0.0
    for other in range(fit.m):
        largest = max(largest, abs(effect(fit, other)))
    return abs(effect(fit, j)) / largest if largest else 0.0


@kernel
def copy_fit(out: LagFit, fit: LagFit) -> None:
    """`out` keeps its scores from before `fit` began."""
    mx.copy_vector(out.structure, fit.structure)
    mx.copy_vector(out.theta, fit.theta)
    mx.copy(covariance(out), covariance(fit))
    mx.copy_vector(out.z, fit.z)
    mx.copy_vector(out.proof, fit.proof)
    mx.copy_vector(out.centre, fit.centre)
    for s in range(len(fit.lags)):
        mx.copy_vector(out.lags[s], fit.lags[s])
        mx.copy_vector(out.rates[s], fit.rates[s])
    out.noise, out.floor, out.transient = fit.noise, fit.floor, fit.transient
    out.blind_until, out.scored_from, out.gain_std = fit.blind_until, fit.scored_from, fit.gain_std
    out.motion, out.load_variance, out.error = fit.motion, fit.load_variance, fit.error
    out.start, out.next, out.surprised_at = fit.start, fit.next, fit.surprised_at
    for index in range(max(fit.start, fit.next - BLOCKS), fit.next):
        out.scores[index & (BLOCKS - 1)] = fit.scores[index & (BLOCKS - 1)]
