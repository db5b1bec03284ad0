"""The members that a bank starts with: guesses at the noise level and at where the plant rests."""

from dataclasses import dataclass, replace

import numpy as np

from controller_service.estimation.bank import MEMBERS, RETIRED, Bank
from controller_service.estimation.regressor import Layout
from protocol.arrays import Array
from protocol.settings import StartingModel

# The point about which a guess is stated: the first reading, or x = 0 and u = 0. A fitted model's
# mean is stated about zero, but it is best known near the readings.
AT_READING, MEAN_AT_ZERO, AT_ZERO = 0, 1, 2

_NOISE_STDS = (0.002, 0.02, 0.12, 0.7)
_RESTING_OFFSET_STD = 0.02
_GOOD_MODEL_STD = 0.015
_WRONG_MODEL_ODDS = -5.0


@dataclass(frozen=True)
class _Guess:
    mean: Array
    std: Array
    offset_std: float
    noise_std: float
    odds: float
    stated: int


def seed_bank(bank: Bank, model: StartingModel | None, has_range: bool) -> Array:
    """Fill every member. `model` is in scaled units. Returns where each one is stated."""
    if model is not None:
        guesses = _informed_guesses(bank, model)
    else:
        guesses = _blind_guesses(bank, has_range)
    n, d = bank.layout.n, bank.layout.d
    # Whoever states the actuator's range has usually also chosen x_scale above the noise.
    noisier = bank.beliefs.noisier_odds_with_range if has_range else bank.beliefs.noisier_odds
    guesses += [replace(guesses[0], odds=3 * RETIRED)] * (MEMBERS - len(guesses))
    for k, guess in enumerate(guesses):
        variance = guess.noise_std**2
        bank.theta[k, :d, :n] = guess.mean
        bank.C[k, range(d), range(d)] = np.append(guess.std, guess.offset_std) ** 2 / variance
        bank.noise[k, :n] = bank.level[k] = variance
        bank.log_norm[k] = -0.5 * n * np.log(variance)
        bank.weight[k] = guess.odds + noisier * _NOISE_STDS.index(guess.noise_std)
    bank.weight -= np.logaddexp.reduce(bank.weight)
    bank.best = int(bank.weight.argmax())
    bank.noise_samples[:] = bank.beliefs.noise_guess_samples
    return np.array([guess.stated for guess in guesses], dtype=float)


def _blind_std(bank: Bank) -> Array:
    beliefs, layout = bank.beliefs, bank.layout
    return np.repeat([beliefs.A_std, beliefs.B_std], [layout.n, layout.m])


def _blind_guesses(bank: Bank, has_range: bool) -> list[_Guess]:
    beliefs, n, std = bank.beliefs, bank.layout.n, _blind_std(bank)
    slow, fast = np.zeros((bank.layout.d, n)), -np.eye(bank.layout.d, n)
    guesses = [_Guess(fast, std, 0, noise, beliefs.fast_odds, AT_ZERO) for noise in _NOISE_STDS[2:]]
    odds = beliefs.strong_odds if has_range else 3 * beliefs.strong_odds
    for noise, factor in ((_NOISE_STDS[0], 1), (_NOISE_STDS[2], 1), (_NOISE_STDS[2], 15)):
        strong = std.copy()
        strong[bank.layout.n :] *= factor * beliefs.strong_B_std / beliefs.B_std
        guesses += [_Guess(slow, strong, beliefs.strong_B_std / 2, noise, odds, AT_READING)]
    for noise in _NOISE_STDS:
        guesses += [
            _Guess(slow, std, beliefs.zero_offset_std, noise, 0, AT_ZERO),
            _Guess(slow, std, beliefs.offset_std, noise, beliefs.offset_odds, AT_READING),
        ]
    for noise in _NOISE_STDS[:3]:
        guesses += [_Guess(slow, std, _RESTING_OFFSET_STD, noise, beliefs.rest_odds, AT_READING)]
    lively = std.copy()
    lively[:n] = beliefs.lively_A_std
    guesses += [_Guess(slow, lively, 0, _NOISE_STDS[2], beliefs.lively_odds, AT_ZERO)]
    return guesses


def _informed_guesses(bank: Bank, model: StartingModel) -> list[_Guess]:
    beliefs, blind = bank.beliefs, _blind_std(bank)
    mean = _as_theta(bank.layout, model)
    fair, good = np.full_like(blind, beliefs.model_std), np.full_like(blind, _GOOD_MODEL_STD)
    fitted = bool(model.c.any())
    guesses = [
        _Guess(mean, blind, beliefs.offset_std, noise, _WRONG_MODEL_ODDS, MEAN_AT_ZERO * fitted)
        for noise in _NOISE_STDS
    ]
    stated, offset_std = (
        (MEAN_AT_ZERO, _RESTING_OFFSET_STD) if fitted else (AT_ZERO, beliefs.zero_offset_std)
    )
    for noise in _NOISE_STDS:
        guesses += [
            _Guess(mean, fair, offset_std, noise, 0, stated),
            _Guess(mean, good, offset_std, noise, -1, stated),
            _Guess(
                mean, fair, beliefs.offset_std, noise, beliefs.offset_odds, MEAN_AT_ZERO * fitted
            ),
        ]
    return guesses


def _as_theta(layout: Layout, model: StartingModel) -> Array:
    """Θ (d, n) of a model. Its past samples are folded in as at a steady state."""
    A, B = model.A + model.A_past.sum(axis=0), model.B + model.B_past.sum(axis=0)
    return np.column_stack([A - np.eye(layout.n), B, model.c]).T
