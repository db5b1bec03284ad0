"""The members that a bank which looks back starts with: six kinds of plant, at four noise levels.

kind        prior on x    on x − x₋₁    on the inputs
delayed     0 ± σ_A       0             0 ± σ_B on one of u₋₁, u₋₂ and u₋₃
coasting    0 ± σ_M       I ± σ_M       0 ± σ_B/√ρ on u and u₋₁
hidden      0 ± σ_A/√ρ    0 ± σ_A/√ρ    0 ± σ_B/√ρ on u and u₋₁
anything    0 ± σ_A       0 ± σ_A/√ρ    0 ± σ_B/√ρ on all

A pure delay has no more unknowns than no delay, so it is found as quickly. A position whose speed
is not read goes on as it was moving. All rest at x = 0 and u = 0, until a load says otherwise.
"""

import math

from controller_service.adaptive.state.bank import (
    MEMBERS,
    Bank,
    move_origin,
    normalise,
    settle_noise,
)
from controller_service.adaptive.state.priors import KINDS, noise_guess
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from protocol.arrays import Array

PAST_INPUTS = 3
_COASTING, _HIDDEN, _ANYTHING = range(PAST_INPUTS, KINDS)
# Each further tick of delay is this much less likely, and so is a hidden state.
_RARER = 0.5
# Underrated noise passes for dynamics, the more so with more unknowns. Whoever states no range may
# not have set x_scale above the noise either.
_LOUDER = 2.0


@kernel
def start_bank_with_memory(bank: Bank, has_range: bool, zero: Array, scratch: Array) -> None:
    """Fill every member. `zero` (d,) is the regressor at x = 0 and u = 0."""
    for k in range(MEMBERS):
        kind, noise_std = k % KINDS, noise_guess(bank, k) * (1.0 if has_range else _LOUDER)
        _set_member(bank, k, kind, noise_std**2)
        for j in range(bank.d - 1):
            scratch[j] = -zero[j]
        move_origin(bank, k, scratch)
        odds = _RARER**kind if kind < _COASTING else _RARER
        bank.weight[k] = math.log(math.sqrt(noise_std) * odds)
    normalise(bank)


@kernel
def _set_member(bank: Bank, k: int, kind: int, noise: float) -> None:
    tunables, layout, n, C = bank.tunables, bank.layout, bank.n, bank.C[k]
    narrow = 1.0 / tunables.prior_ratio
    mx.clear(bank.theta[k])
    mx.clear(C)
    for i in range(n):
        variance = tunables.A_std**2 / n / noise
        C[i, i] = narrow * variance if kind == _HIDDEN else variance
        C[n + i, n + i] = narrow * variance if kind > _COASTING else 0.0
        if kind == _COASTING:
            bank.theta[k, n + i, i] = 1.0
            C[i, i] = C[n + i, n + i] = tunables.model_std**2 / noise
        bank.noise[k, i] = noise
    for j in range(layout.inputs, layout.loads):
        age = 0 if j >= layout.now else 1 + (j - layout.inputs) // bank.m
        if kind < _COASTING:
            C[j, j] = (age == kind + 1) * tunables.B_std**2 / noise
        elif age <= 1 or kind == _ANYTHING:
            C[j, j] = narrow * tunables.B_std**2 / noise
    for j in range(layout.loads, layout.constant):
        C[j, j] = narrow * tunables.B_std**2 / noise
    C[layout.constant, layout.constant] = (tunables.quiet_noise / narrow) ** 2 / noise
    bank.noise_samples[k] = tunables.noise_samples
    settle_noise(bank, k)
