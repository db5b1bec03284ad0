"""Finding a measured load's dead time, with the rest of a fit left as it is.

Once a load is being cancelled, input and load move together. A challenger that learns everything
afresh from such data is sure of nothing, and could never correct the dead time alone. So what the
fit's other terms leave unexplained is matched against the load at every delay, by least squares.
"""

import numpy as np

from controller_service.adaptive.lag import fit as lag
from controller_service.adaptive.lag import regressor
from controller_service.adaptive.lag.fit import LagFit
from controller_service.adaptive.lag.history import BLOCKS, History, block, completed, oldest
from controller_service.adaptive.lag.structure import DELAYS, MAX_TERMS, ORDER, TAPS
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace

# Signals are differenced over so many blocks, which takes out the loads that are not measured.
_SPAN = 6
# Dead times are tried in so many parts of a block.
_PARTS = 2
# A new dead time must leave less than this share of the squared error.
_BETTER = 0.6


class LoadTiming(Workspace):
    history: History
    trial: LagFit
    most_delay: int
    # Blocks until the loads' last move has had time to show, or 0.
    wait: int
    due: int
    # Per load, 1 once it has moved.
    moved: Vector
    # Per block: the fit's error, the same without one load's terms, and that load through the lags.
    error: Vector
    unexplained: Vector
    load: Vector
    lags: Vector
    KEPT = ("wait", "due", "moved")

    def __init__(self, history: History, trial: LagFit, most_delay: int) -> None:
        self.history, self.trial, self.most_delay = history, trial, most_delay
        self.error, self.unexplained, self.load = np.zeros((3, BLOCKS))
        self.lags, self.moved = np.zeros(MAX_TERMS), np.zeros(trial.width - trial.m)


@kernel
def note_move(timing: LoadTiming, load: int) -> None:
    if not (timing.wait and timing.moved[load]):
        timing.wait, timing.moved[load] = timing.most_delay + 2 * _SPAN, 1.0


@kernel
def note_block(timing: LoadTiming) -> None:
    timing.due |= timing.wait == 1
    timing.wait = max(timing.wait - 1, 0)


@kernel
def retime(timing: LoadTiming, fit: LagFit, level: int, j: int) -> None:
    """Give column j of `fit`, a load, the dead time and gain that fit clearly best."""
    count = _replay(timing, fit, level, j)
    first, error, unexplained = timing.most_delay + 1 + _SPAN, 0.0, 0.0
    for t in range(first, count):
        error += (timing.error[t] - timing.error[t - _SPAN]) ** 2
        unexplained += (timing.unexplained[t] - timing.unexplained[t - _SPAN]) ** 2
    least, best_delay, best_gain = _BETTER * error, -1.0, 0.0
    for parts in range(_PARTS * timing.most_delay + 1):
        delay, late, product, square = parts // _PARTS, parts % _PARTS / _PARTS, 0.0, 0.0
        for t in range(first, count):
            newer = timing.load[t - delay] - timing.load[t - delay - _SPAN]
            older = timing.load[t - delay - 1] - timing.load[t - delay - 1 - _SPAN]
            move = newer + late * (older - newer)
            product += move * (timing.unexplained[t] - timing.unexplained[t - _SPAN])
            square += move**2
        if square > 0.0 and unexplained - product**2 / square < least:
            least = unexplained - product**2 / square
            best_delay, best_gain = delay + late, product / square
    if best_delay >= 0.0:
        _adopt(fit, j, best_delay, best_gain)


@kernel
def _replay(timing: LoadTiming, fit: LagFit, level: int, j: int) -> int:
    """Fill the three signals from the history. Returns their length."""
    history, trial, omega = timing.history, timing.trial, lag.bandwidth(fit)
    start, order = oldest(history, level) + 1, int(fit.structure[ORDER])
    trial.row = fit.row
    mx.copy_vector(trial.structure, fit.structure)
    regressor.attach(trial, history, level, start, True)
    for k in range(order):
        timing.lags[k] = block(history, level, start - 1)[fit.n + j]
    for t in range(completed(history, level) - start):
        error, own = regressor.advance(trial, history, level, start + t, omega), 0.0
        for k in range(1, lag.input_index(fit, fit.width)):
            error -= fit.theta[k] * trial.z[k]
        for k in range(lag.input_index(fit, j), lag.input_index(fit, j + 1)):
            own += fit.theta[k] * trial.z[k]
        load = block(history, level, start + t)[fit.n + j]
        for k in range(order):
            load = timing.lags[k] = timing.lags[k] + omega * (load - timing.lags[k])
        timing.error[t], timing.unexplained[t], timing.load[t] = error, error + own, load
    return completed(history, level) - start


@kernel
def _adopt(fit: LagFit, j: int, delay: float, gain: float) -> None:
    """The prediction for the present load stays as it is."""
    C, first = lag.covariance(fit), lag.input_index(fit, j)
    fit.structure[DELAYS + j] = delay
    for place in range(first, first + int(fit.structure[TAPS])):
        theta = gain if place == first else 0.0
        fit.theta[0] += (fit.theta[place] - theta) * fit.z[place]
        fit.theta[place] = theta
        for k in range(len(C)):
            C[place, k] = C[k, place] = 0.0
        C[place, place] = (fit.tunables.gain_doubt * gain) ** 2
