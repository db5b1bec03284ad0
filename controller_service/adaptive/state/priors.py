"""The members that a bank starts with: six kinds of plant, each at four noise levels.

kind       rests at              deviation of A − I and B    the same about a starting model
fast       x = 0, u = 0          σ_A      σ_B                σ_M
slow       x = 0, u = 0          σ_A/ρ    σ_B                σ_M/ρ
at rest    the first reading     σ_A/ρ    σ_B                σ_M
loaded     anywhere              σ_A/ρ    σ_B                σ_M
strong     anywhere              σ_A      σ_B ρ              σ_A and σ_B
fierce     anywhere              σ_A      σ_B ρ³             σ_A and σ_B

σ_A is shared among the n entries of a row, since a plant is no faster for having more states.
"""

import math

from controller_service.adaptive.state.bank import (
    MEMBERS,
    VACANT,
    Bank,
    move_origin,
    normalise,
    settle_noise,
)
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from protocol.arrays import Array

KINDS = 6
_NOISE_LEVELS = MEMBERS // KINDS
_FAST, _SLOW, _AT_REST, _LOADED, _STRONG, _FIERCE = range(KINDS)
# Seen from this many scales away, "the plant rests at zero" is lost in rounding.
_FARTHEST_ZERO = 1e3


@kernel
def start_bank(
    bank: Bank, model: Array, has_model: bool, has_range: bool, zero: Array, scratch: Array
) -> None:
    """Fill every member, given the first reading's regressor in bank.z.

    `zero` (d,) is the regressor at x = 0 and u = 0, about which the mean `model` (d, n) is stated.
    """
    tunables, n, last = bank.tunables, bank.n, bank.d - 1
    # A model with a constant was fitted to a log, and is best known near the readings.
    fitted = mx.dot(model[last], model[last]) > 0.0
    for k in range(MEMBERS):
        kind, noise_std = k % KINDS, noise_guess(bank, k)
        anchor = zero if kind < _AT_REST else bank.z
        mx.copy(bank.theta[k], model)
        _set_covariance(bank, k, noise_std**2, has_model)
        for j in range(last):
            scratch[j] = -anchor[j]
            for i in range(n if fitted else 0):
                bank.theta[k, last, i] += model[j, i] * (anchor[j] - zero[j])
        move_origin(bank, k, scratch)
        likely = kind == _AT_REST if fitted else kind < _AT_REST
        # Noise that is underrated passes for dynamics, so quieter members start less likely.
        bank.weight[k] = math.log(math.sqrt(noise_std) * (1.0 if likely else tunables.offset_odds))
        too_far = kind < _AT_REST and mx.dot(zero, zero) > _FARTHEST_ZERO**2
        # Only a range can make the unit of input far stronger than the plant needs.
        if too_far or (kind == _FIERCE and not has_range):
            bank.weight[k] = VACANT
    normalise(bank)


@kernel
def noise_guess(bank: Bank, k: int) -> float:
    """The deviation of the noise that member k starts with."""
    loud, quiet = bank.tunables.loud_noise, bank.tunables.quiet_noise
    step = (quiet / loud) ** (1.0 / (_NOISE_LEVELS - 1))
    return loud * step ** (k // KINDS)


@kernel
def _set_covariance(bank: Bank, k: int, noise: float, has_model: bool) -> None:
    """Give member k its noise variance, and its covariance about the point where it may rest."""
    tunables, kind, C, last = bank.tunables, k % KINDS, bank.C[k], bank.d - 1
    A_std, B_std, ratio = tunables.A_std / math.sqrt(bank.n), tunables.B_std, tunables.prior_ratio
    if kind >= _STRONG:
        B_std *= 1.0 if has_model else ratio if kind == _STRONG else ratio**3
    elif has_model:
        A_std = B_std = tunables.model_std / (ratio if kind == _SLOW else 1.0)
    elif kind != _FAST:
        A_std /= ratio
    mx.clear(C)
    for j in range(last):
        C[j, j] = (A_std if j < bank.n else B_std) ** 2 / noise
    # No real plant rests exactly anywhere, but one at rest drifts by little more than noise.
    offset_std = ratio * tunables.quiet_noise if kind < _LOADED else tunables.B_std
    C[last, last] = offset_std**2 / noise
    for i in range(bank.n):
        bank.noise[k, i] = noise
    bank.noise_samples[k] = tunables.noise_samples
    settle_noise(bank, k)
