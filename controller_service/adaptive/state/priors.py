"""The members that a bank starts with: five kinds of plant, each at five noise levels.

No one Gaussian spans the plants that occur, so the first samples choose among several.
"""

import math
from typing import NamedTuple

import numpy as np

from controller_service.adaptive.state.bank import (
    MEMBERS,
    VACANT,
    Bank,
    move_origin,
    normalise,
    settle_noise,
)
from controller_service.adaptive.state.layout import Layout
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Vector, Workspace
from protocol.arrays import Array
from protocol.settings import Settings

# The longest delay, in ticks, that a bank which looks back covers.
PAST_INPUTS = 3
# The odds of a kind that is less usual than the first, such as one more tick of delay.
_RARER = 0.5
# The guesses at the noise from σ_max down to σ_min.
_NOISE_LEVELS = 4
# One more is this many times σ_max, at these odds: x_scale may not have been set above the noise.
_LOUDER, _LOUDER_ODDS = 2.0, 0.15
# Seen from this many scales away, "the plant rests at zero" is lost in rounding.
_FARTHEST_ZERO = 1e3


class _Kind(NamedTuple):
    """The deviations of an entry of A, of B on u, u₋₁ and so on, and of the gain on x − x₋₁."""

    odds: float
    A: float
    B: tuple[float, ...]
    move: float = 0.0
    # The means of the diagonals of A − I and of the gain on x − x₋₁, beyond the starting model's.
    A_mean: float = 0.0
    move_mean: float = 0.0
    # Whether it is stated about x = 0 and u = 0, or else about the first reading.
    at_zero: bool = True
    # The deviation of its offset, if it does not rest there.
    load: float = 0.0


def _unknown_plants(tunables: StateTunables, A: float, has_range: bool) -> list[_Kind]:
    B, ratio, odds = tunables.B_std, tunables.prior_ratio, tunables.offset_odds
    # Only a range can make the unit of input far stronger than the plant needs.
    oversized = _Kind(odds, A, (B * ratio**3,), at_zero=False, load=B)
    # Without one, its place goes to a plant so quick that A is nearer to 0 than to I.
    quick = _Kind(_RARER**2, A, (B,), A_mean=-1.0)
    return [
        _Kind(1.0, A, (B,)),
        # Slow beside its sampling.
        _Kind(1.0, A / ratio, (B,)),
        oversized if has_range else quick,
        # At an operating point, and there also with a strong actuator.
        _Kind(odds, A / ratio, (B,), at_zero=False, load=B),
        _Kind(odds, A, (B * ratio,), at_zero=False, load=B),
    ]


def _modelled_plants(tunables: StateTunables, A: float, fitted: bool) -> list[_Kind]:
    """A model with a constant was `fitted` to a log, and is best known near the readings."""
    B, M, odds = tunables.B_std, tunables.model_std, tunables.offset_odds
    close = M / tunables.prior_ratio
    return [
        _Kind(odds if fitted else 1.0, M, (M,)),
        _Kind(odds if fitted else 1.0, close, (close,)),
        _Kind(1.0 if fitted else odds, M, (M,), at_zero=False),
        _Kind(odds, M, (M,), at_zero=False, load=B),
        # The model is no guide at all.
        _Kind(odds, A, (B,), at_zero=False, load=B),
    ]


def _plants_with_memory(tunables: StateTunables, A: float) -> list[_Kind]:
    B, M, narrow = tunables.B_std, tunables.model_std, tunables.prior_ratio**-0.5
    return [
        # A pure delay has no more unknowns than no delay, so it is found as quickly.
        *(_Kind(_RARER**k, A, (0.0,) * (k + 1) + (B,)) for k in range(PAST_INPUTS)),
        # A position whose speed is not read goes on as it was moving.
        _Kind(_RARER, M, (narrow * B,) * 2, move=M, move_mean=1.0),
        # Any other state that is not read, with or without a delay.
        _Kind(_RARER, A, (narrow * B,) * (PAST_INPUTS + 1), move=narrow * A),
    ]


class Priors(Workspace):
    """Member k's mean is `model` (d, n), with diagonal[k] (d,) added to its blocks on the states.

    variance[k] (d,) is that of each row of Θ, and `at_zero` is as in `_Kind`.
    """

    has_model: int
    has_range: int
    model: Matrix
    diagonal: Matrix
    variance: Matrix
    noise: Vector
    weight: Vector
    at_zero: Vector

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.has_model = settings.model is not None
        self.has_range = bool(np.isfinite(settings.u_max - settings.u_min).any())
        self.model = mx.zeros(layout.d, layout.n)
        self.diagonal, self.variance = np.zeros((2, MEMBERS, layout.d))
        self.noise, self.weight, self.at_zero = np.zeros((3, MEMBERS))

    def fill(self, layout: Layout, tunables: StateTunables) -> None:
        # σ_A is shared among the entries of a row: a plant is no faster for having more states.
        n, A = layout.n, tunables.A_std / math.sqrt(layout.n)
        if layout.past_inputs:
            kinds = _plants_with_memory(tunables, A)
        elif self.has_model:
            kinds = _modelled_plants(tunables, A, bool(self.model[layout.constant].any()))
        else:
            kinds = _unknown_plants(tunables, A, self.has_range != 0)
        loud, quiet = tunables.loud_noise, tunables.quiet_noise
        levels = [(std, 1.0) for std in np.geomspace(loud, quiet, _NOISE_LEVELS)]
        levels.append((_LOUDER * loud, _LOUDER_ODDS))
        members = [(kind, *level) for level in levels for kind in kinds]
        for k, (kind, noise_std, odds) in zip(range(MEMBERS), members, strict=True):
            std = np.zeros(layout.d)
            std[:n], std[n : layout.inputs] = kind.A, kind.move
            std[layout.now : layout.loads] = kind.B[0]
            earlier = np.repeat(kind.B[1:], layout.m)
            std[layout.inputs : layout.inputs + len(earlier)] = earlier
            std[layout.loads : layout.constant] = max(kind.B)
            # No real plant rests exactly anywhere, but one at rest drifts about as noise does.
            std[layout.constant] = kind.load or tunables.prior_ratio * quiet
            self.variance[k], self.noise[k], self.at_zero[k] = std**2, noise_std**2, kind.at_zero
            self.diagonal[k, :n], self.diagonal[k, n : layout.inputs] = kind.A_mean, kind.move_mean
            # Noise that is underrated passes for dynamics, so quieter members start less likely.
            self.weight[k] = math.log(kind.odds * odds * math.sqrt(noise_std))


@kernel
def start_bank(bank: Bank, priors: Priors, zero: Array, scratch: Array) -> None:
    """Fill every member, given the first reading's regressor in bank.z.

    `zero` (d,) is the regressor at x = 0 and u = 0, about which the model is stated.
    """
    n, last, model = bank.n, bank.d - 1, priors.model
    fitted, too_far = mx.dot(model[last], model[last]) > 0.0, mx.dot(zero, zero) > _FARTHEST_ZERO**2
    for k in range(MEMBERS):
        anchor, theta, C = zero if priors.at_zero[k] else bank.z, bank.theta[k], bank.C[k]
        mx.copy(theta, model)
        mx.clear(C)
        for j in range(bank.d):
            theta[j, j % n] += priors.diagonal[k, j]
            C[j, j] = priors.variance[k, j] / priors.noise[k]
        for j in range(last):
            scratch[j] = -anchor[j]
            for i in range(n if fitted else 0):
                theta[last, i] += model[j, i] * (anchor[j] - zero[j])
        move_origin(bank, k, scratch)
        for i in range(n):
            bank.noise[k, i] = priors.noise[k]
        bank.noise_samples[k] = bank.tunables.noise_samples
        settle_noise(bank, k)
        bank.weight[k] = VACANT if too_far and priors.at_zero[k] else priors.weight[k]
    normalise(bank)
