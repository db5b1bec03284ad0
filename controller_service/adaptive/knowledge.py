"""How well `auto` knows the plant, for callers outside the tick."""

import numpy as np

from controller_service.adaptive.auto import AutoMethod
from controller_service.adaptive.lag.learner import LagLearner
from controller_service.adaptive.lag.margins import FREQUENCIES
from controller_service.adaptive.lag.structure import COUPLED, ORDER, TAPS
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.adaptive.phases import Phase
from controller_service.core.tick import Loop
from controller_service.numerics import matrices as mx
from protocol.arrays import Array

_SIGNIFICANCE = LagTunables().significance


def uses_lags(method: object) -> bool:
    return isinstance(method, AutoMethod) and bool(method.selection.lag_in_charge)


def phase(method: AutoMethod) -> Phase:
    if uses_lags(method):
        return Phase(method.lag.pilot.phase)
    return Phase.CONTROL if answering_states(method.loop) else Phase.PROBE


def answering_states(loop: Loop) -> int:
    """How many states clearly follow some input, by the model in the loop's frame."""
    return int((np.abs(loop.B) > _SIGNIFICANCE * loop.B_std).any(axis=1).sum())


def lag_sensitivity(learner: LagLearner) -> tuple[Array, np.ndarray]:
    """Frequencies (F,) in radians a tick, and each loop's sensitivity (loops, F) at them."""
    parts = learner.law.response.sensitivity.copy()
    return FREQUENCIES / (1 << learner.law.model.level), parts[..., 0] + 1j * parts[..., 1]


def lag_gain_std(learner: LagLearner) -> Array:
    """The deviation (n, m) of the steady gain G = −A₀⁻¹B₀, in scaled units.

    To first order δG = −A₀⁻¹(δB₀ + δA₀ G), and each row has its own covariance.
    """
    n, m, rows = learner.n, learner.m, []
    lasting, variance = np.zeros((n, n + m)), np.zeros((n, m))
    for i, fit in enumerate(learner.fits):
        # Copies, because another thread may be in a tick.
        structure, theta, memory = fit.structure.copy(), fit.theta.copy(), fit.memory.copy()
        order, taps = int(structure[ORDER]), int(structure[TAPS])
        states = list(range(n)) if structure[COUPLED] else [i]
        inputs = 1 + order * len(states)
        places = [*range(1, inputs, order), *range(inputs, inputs + m * taps, taps)]
        side, columns = mx.padded(inputs + fit.width * taps), [*states, *range(n, n + m)]
        lasting[i, columns] = theta[places]
        rows.append((columns, memory[: side**2].reshape(side, side)[np.ix_(places, places)]))
    inverse = np.linalg.pinv(lasting[:, :n])
    weights = np.vstack([-inverse @ lasting[:, n:], np.eye(m)])
    for i, (columns, C) in enumerate(rows):
        variance[i] = np.abs(np.einsum("aj,ab,bj->j", weights[columns], C, weights[columns]))
    # The fits take their errors for independent, which those of a rig that is not linear are not.
    return np.hypot(np.sqrt(inverse**2 @ variance), learner.tunables.linearity * weights[:n])


def frame_gain_std(loop: Loop) -> Array:
    """The same from the frame, in the rig's units. It takes the entries' errors for independent."""
    inverse = np.linalg.pinv(np.eye(loop.n) - loop.A)
    return np.asarray(
        np.sqrt(inverse**2 @ (loop.B_std**2 + loop.A_std**2 @ (inverse @ loop.B) ** 2))
    )
