"""A starting model as the lag learner's fits, and the learner's model in the same form."""

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.model import difference_weight
from controller_service.adaptive.lag.structure import (
    BEFORE,
    COUPLED,
    DELAYS,
    MAX_TERMS,
    MOVING,
    ORDER,
    SMOOTHING,
    TAPS,
)
from protocol.arrays import Array
from protocol.settings import StartingModel

# How far off each coefficient is taken to be: a share of itself, and of the row's largest.
_DOUBT, _LEAST_DOUBT = 0.1, 0.01
_FIRST_SMOOTHING = 3


def start_from(learner: LagLearner, model: StartingModel) -> None:
    """Make `model`, which is in the learner's scaled units, what it has learned so far."""
    A, B = np.array([model.A, *model.A_past]), np.array([model.B, *model.B_past])
    learner.level, learner.has_law = model.stride.bit_length() - 1, 1
    for i, fit in enumerate(learner.fits):
        order, taps, coupled = _length(A[:, i]), _length(B[:, i]), np.delete(A[:, i], i, 1).any()
        fit.structure[[ORDER, TAPS, SMOOTHING]] = order, taps, _FIRST_SMOOTHING
        fit.structure[[COUPLED, BEFORE]] = coupled, MOVING
        fit.structure[DELAYS:] = model.delay[i]
        omega = lag.bandwidth(fit)
        rows = A[:order, i].copy()
        rows[:, i] += [difference_weight(order, age + 1) for age in range(order)]
        a = _in_powers(rows if coupled else rows[:, [i]], omega) / omega**order
        b = _in_powers(B[:taps, i], omega) / omega**order
        theta = np.concatenate([[model.c[i] / omega**order], a, b])
        least = [np.full(len(part), _LEAST_DOUBT * np.abs(part).max()) for part in (a, b)]
        std = _DOUBT * np.abs(theta) + np.concatenate([[learner.tunables.gain_std], *least])
        fit.theta[: len(theta)] = theta
        lag.covariance(fit)[: len(theta), : len(theta)] = np.diag(std**2)
        fit.noise = fit.floor = float(learner.sensors.variance[i]) / model.stride


def _length(rows: Array) -> int:
    """Up to the last row that is not zero, and at least 1."""
    return int(np.flatnonzero(rows.any(axis=1)).max(initial=0)) + 1


def _powers(terms: int, omega: float) -> Array:
    """Column k holds the weight of each age in σᵏ."""
    ages = range(terms)
    return np.array([[difference_weight(k, age) / omega**k for k in ages] for age in ages])


def _in_powers(weights: Array, omega: float) -> Array:
    """The coefficients of σ⁰, σ¹ … for each signal in turn, from weights (ages, signals)."""
    return np.asarray(np.linalg.solve(_powers(len(weights), omega), weights).T.ravel(), float)


def as_starting_model(learner: LagLearner) -> StartingModel:
    """The fits' own estimate, without optimism, in the learner's scaled units."""
    n, m = learner.n, learner.fits[0].width
    A, B = np.zeros((MAX_TERMS, n, n)), np.zeros((MAX_TERMS + 1, n, m))
    c, delay = np.zeros(n), np.zeros((n, m))
    for i, fit in enumerate(learner.fits):
        # Copies, because another thread may be in a tick.
        structure, theta, centre = fit.structure.copy(), fit.theta.copy(), fit.centre.copy()
        order, taps = int(structure[ORDER]), int(structure[TAPS])
        states = list(range(n)) if structure[COUPLED] else [i]
        omega, inputs = 2 ** (-structure[SMOOTHING] / 2), 1 + order * len(states)
        theta *= omega**order
        a = theta[1:inputs].reshape(-1, order).T
        b = theta[inputs : inputs + m * taps].reshape(m, taps).T
        A[:order, i, states] = _powers(order, omega) @ a
        A[:order, i, i] -= [difference_weight(order, age + 1) for age in range(order)]
        late, delay[i] = np.modf(structure[DELAYS:])
        weights = _powers(taps, omega) @ b
        B[:taps, i] = (1 - late) * weights
        B[1 : taps + 1, i] += late * weights
        c[i] = theta[0] - a[0] @ centre[states] - b[0] @ centre[n:]
    A, B = (M[: _length(M.reshape(len(M), -1))] for M in (A, B))
    return StartingModel(A[0], B[0], c, A[1:], B[1:], 1 << learner.level, delay.astype(np.int64))
