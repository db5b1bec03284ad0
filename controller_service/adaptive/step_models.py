"""The plants that a step test has not yet ruled out, and the input that is best for them all.

The test's input v and the reading y, each one number a block, are fitted by

    y = K g(v) + c g(1) + a random walk + noise,

for each unit-gain response g on a grid of shapes, lags and dead times. c is 0 if the plant was at
rest, and otherwise a load or an earlier input. Each fit gives two plants, with K one deviation
above and below its estimate, which are weighted by Bayes' rule. The input minimises the mean of

    |e|/E + ρ harm/E,

where e is the error that it leaves once it has been answered, E the error's size, and `harm` how
far the reading goes past its set-point, or further from it than it has been.
"""

import math

import numpy as np

from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics import matrices as mx
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Matrix, Stack, Vector, Workspace
from protocol.arrays import Array

# The test so far is held in at most so many blocks. The grid is in blocks, so it grows with them.
BLOCKS = 32
# A negative lag is an unstable pole.
_LAGS = np.r_[np.geomspace(0.35, 250.0, 14), -3.0, -5.0, -9.0, -16.0]
_DELAYS = np.arange(BLOCKS + 1)
# A shape's prior probability, its count of equal lags, and its weights on a chain of those. The
# last has an inverse response.
_SHAPES = np.array(
    [[0.4, 1, 1, 0, 0, 0], [0.3, 2, 0, 1, 0, 0], [0.2, 4, 0, 0, 0, 1], [0.1, 3, 0, -0.8, 1.8, 0]]
)
# A fit this far behind the best, in log-odds, is ruled out.
_RULED_OUT = 12.0
# Gains and loads are taken to span this factor either side of their usual size.
_DECADE = 10.0
# In scales: the least that the whole range is taken to do, and the most that a first step does.
LEAST_ERROR, _USUAL_ERROR = 5.0, 20.0
# The prior odds that the plant was not at rest, and that it is unstable.
_LOAD_ODDS, _UNSTABLE_ODDS = 0.1, 0.2
# An input counts as answered after this many of each further lag, when most of its effect is there.
_HORIZON = 1.5
# What a test teaches is worth this share of the error.
_TEST_VALUE = 0.05
# The inputs that are tried lie this factor apart.
_SPACING = 1.2
# The columns of `fits`, `plants`, `ahead` and `walk`.
_RSS, _GAIN, _STD, _LOAD, _LOAD_PER_GAIN, _LOAD_STD, _OFFSET, _OFFSET_PER_GAIN = range(8)
_WEIGHT, _FREE, _EFFECT = range(3)
_OF_INPUT, _OF_LOAD, _OF_STEP, _TIME = range(4)
_INNOVATION, _PRECISION, _FILTER_GAIN = range(3)


class StepModels(Workspace):
    """y is in scales, from the set-point. v is in first steps, from the input before the test."""

    tunables: LagTunables
    # The caller fills in `count` blocks of both, the variance of a block's noise, and E.
    y: Vector
    v: Vector
    count: int
    noise: float
    size: float
    # The range of v, the longest dead time in blocks, and the odds that v raises y.
    low: float
    high: float
    longest_delay: float
    sign_odds: float
    # A row for each plausible plant: its weight, the y that v = 0 leads to, and y per unit of v.
    plants: Matrix
    found: int
    # In blocks, how long those take to answer and to begin to. The probability that v raises y.
    answer_time: float
    dead_time: float
    positive: float
    # The best fit's squared error, over what noise and the random walk account for. At least 1.
    misfit: float
    # Per lag and shape: the responses to v and to 1, and what those come to once answered.
    responses: Stack
    ahead: Matrix
    # Per block, the Kalman filter of the random walk. `level` is its last estimate of y.
    walk: Matrix
    level: float
    fits: Matrix
    chain: Vector
    KEPT = ("v", "count", "dead_time", "positive", "misfit")

    def __init__(self, tunables: LagTunables) -> None:
        self.tunables, forms = tunables, len(_LAGS) * len(_SHAPES)
        (self.y, self.v), self.chain = np.zeros((2, BLOCKS)), np.zeros(_SHAPES.shape[1] - 2)
        self.responses, self.ahead = np.zeros((forms, 2, BLOCKS)), np.zeros((forms, _TIME + 1))
        self.walk = np.zeros((BLOCKS, _FILTER_GAIN + 1))
        self.fits = np.zeros((2 * forms * len(_DELAYS), _OFFSET_PER_GAIN + 1))
        self.plants = np.zeros((2 * len(self.fits), _EFFECT + 1))

    @staticmethod
    def floats() -> int:
        """An upper bound on the memory that one of these takes."""
        return len(_LAGS) * len(_SHAPES) * (32 * len(_DELAYS) + 4 * BLOCKS)


@kernel
def weigh(models: StepModels) -> None:
    """Find the plausible plants."""
    total = least = _filter_readings(models)
    for lag in range(len(_LAGS)):
        _respond(models, lag, _OF_INPUT)
        _respond(models, lag, _OF_LOAD)
    for member in range(len(models.fits) // 2):
        _fit(models, member, total)
        least = min(least, models.fits[2 * member + 1, _RSS], models.fits[2 * member, _RSS])
    models.misfit = max(least / models.count, 1.0)
    models.found, weights, log_time, models.positive, models.dead_time = 0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(models.fits)):
        behind = 0.5 * (models.fits[row, _RSS] - least) / models.misfit
        if behind < _RULED_OUT:
            form, delay = divmod(row // 2, len(_DELAYS))
            weight = _add_plants(models, row, math.exp(-behind))
            weights += weight
            further_lags = (_SHAPES[form % len(_SHAPES), 1] - 1.0) * _LAGS[form // len(_SHAPES)]
            models.dead_time += weight * math.log(1.0 + _DELAYS[delay] + further_lags)
            log_time += weight * math.log(_DELAYS[delay] + models.ahead[form, _TIME])
    if not weights > 0.0:
        models.found, weights = 0, 1.0
    models.dead_time = math.exp(models.dead_time / weights) - 1.0
    models.answer_time = math.exp(log_time / weights)
    found, models.found = models.found, 0
    for k in range(found):
        plant = models.plants[k]
        plant[_WEIGHT] /= weights
        models.positive += plant[_WEIGHT] * (plant[_EFFECT] > 0.0)
        if plant[_WEIGHT] > math.exp(-_RULED_OUT):
            mx.copy_vector(models.plants[models.found], plant)
            models.found += 1


@kernel
def _filter_readings(models: StepModels) -> float:
    """Fill in `walk`. Returns the squared innovations, each over its variance.

    The walk stands for drift, and for a plant that is not on the grid. It is given the share
    `drift` of y's deviation: steps of variance q make a variance of q·count/6.
    """
    count, mean, spread = models.count, 0.0, 0.0
    for t in range(count):
        mean += models.y[t] / count
    for t in range(count):
        spread += (models.y[t] - mean) ** 2 / count
    step = 6.0 * models.tunables.drift**2 * max(spread - models.noise, 0.0) / count
    models.level, variance, total = models.y[0], models.noise, 0.0
    for t in range(1, count):
        walk, innovation = models.walk[t], models.y[t] - models.level
        walk[_INNOVATION], walk[_PRECISION] = innovation, 1.0 / (variance + step + models.noise)
        walk[_FILTER_GAIN] = (variance + step) * walk[_PRECISION]
        models.level += walk[_FILTER_GAIN] * innovation
        variance = walk[_FILTER_GAIN] * models.noise
        total += innovation**2 * walk[_PRECISION]
    return total


@kernel
def _respond(models: StepModels, lag: int, signal: int) -> None:
    """Pass v or 1 through the chain, and on with v = 0 until each shape has answered."""
    chain, T, first = models.chain, _LAGS[lag], lag * len(_SHAPES)
    fade, last = math.exp(-1.0 / T), 1.0 * (signal == _OF_LOAD)
    for k in range(len(chain)):
        chain[k] = 0.0
    for t in range(models.count):
        held = 1.0 if signal == _OF_LOAD else models.v[t]
        for k in range(len(chain) - 1, -1, -1):
            chain[k] = _later(chain, k, held, 1.0 / T, fade)
        for shape in range(len(_SHAPES)):
            value = 0.0
            for k in range(len(chain)):
                value += _SHAPES[shape, 2 + k] * chain[k]
            models.responses[first + shape, signal, t] = value
    for shape in range(len(_SHAPES)):
        # The input can be taken back, so a single long lag need not be followed to its end.
        time = 1.0 + min(abs(T), 0.5 * models.count)
        time += _HORIZON * (_SHAPES[shape, 1] - 1.0) * abs(T)
        ahead, fade = models.ahead[first + shape], math.exp(-time / T)
        ahead[signal], ahead[_OF_STEP], ahead[_TIME] = 0.0, 0.0, time
        for k in range(len(chain)):
            weight, free = _SHAPES[shape, 2 + k], _later(chain, k, last, time / T, fade)
            ahead[signal] += weight * free
            ahead[_OF_STEP] += weight * (_later(chain, k, last + 1.0, time / T, fade) - free)


@kernel
def _later(chain: Array, k: int, held: float, lags: float, fade: float) -> float:
    """Lag k's output after so many time constants under a held input. `fade` is exp(−lags)."""
    value, term = held, fade
    for back in range(k + 1):
        value += term * (chain[k - back] - held)
        term *= lags / (back + 1)
    return value


@kernel
def _fit(models: StepModels, member: int, total: float) -> None:
    """Least squares on the innovations of z = g(v) and s = g(1), without c and with it."""
    form, place = divmod(member, len(_DELAYS))
    delay, response, T = _DELAYS[place], models.responses[form], _LAGS[form // len(_SHAPES)]
    further_lags = (_SHAPES[form % len(_SHAPES), 1] - 1.0) * T
    models.fits[2 * member, _RSS] = models.fits[2 * member + 1, _RSS] = math.inf
    # No law could hold an unstable pole behind a longer dead time.
    if not 0.0 <= further_lags <= (models.longest_delay if T > 0.0 else -T) - delay:
        return
    z, s = response[_OF_INPUT, 0] * (delay == 0), response[_OF_LOAD, 0] * (delay == 0)
    # Wide priors keep a response that has not yet arrived from having any gain at all.
    zz = (_DECADE * max(models.size, _USUAL_ERROR)) ** -2
    ss, zs, zy, sy = (_DECADE**2 * models.size) ** -2, 0.0, 0.0, 0.0
    for t in range(max(delay, 1), models.count):
        a, b = response[_OF_INPUT, t - delay] - z, response[_OF_LOAD, t - delay] - s
        y, w = models.walk[t, _INNOVATION], models.walk[t, _PRECISION]
        zz, zs, ss = zz + w * a * a, zs + w * a * b, ss + w * b * b
        zy, sy = zy + w * a * y, sy + w * b * y
        z, s = z + models.walk[t, _FILTER_GAIN] * a, s + models.walk[t, _FILTER_GAIN] * b
    for loaded in range(2):
        fit, per_load = models.fits[2 * member + loaded], loaded / ss
        curvature = zz - zs * zs * per_load
        if curvature > 0.0:
            fit[_GAIN], fit[_STD] = (zy - zs * sy * per_load) / curvature, curvature**-0.5
            fit[_LOAD], fit[_LOAD_PER_GAIN] = sy * per_load, -zs * per_load
            fit[_LOAD_STD] = math.sqrt(per_load)
            fit[_RSS] = total - sy * sy * per_load - fit[_GAIN] ** 2 * curvature
            fit[_OFFSET] = models.level - s * fit[_LOAD]
            fit[_OFFSET_PER_GAIN] = -z - s * fit[_LOAD_PER_GAIN]


@kernel
def _add_plants(models: StepModels, row: int, likelihood: float) -> float:
    """Returns their weight. Any octave of gain, lag, dead time or load is as likely as another."""
    fit, size, total = models.fits[row], models.size, 0.0
    form, place = divmod(row // 2, len(_DELAYS))
    delay, ahead, shape = _DELAYS[place], models.ahead[form], _SHAPES[form % len(_SHAPES)]
    following = max(models.longest_delay, delay + 1.0)
    if place + 1 < len(_DELAYS):
        following = _DELAYS[place + 1]
    likelihood *= shape[0] * math.log((following + 1.0) / (delay + 1.0))
    likelihood *= _UNSTABLE_ODDS if _LAGS[form // len(_SHAPES)] < 0.0 else 1.0
    # The whole range can remove the error, and the first step does not do much more than that.
    weakest = max(size, LEAST_ERROR) / (models.high - models.low)
    strongest, doubt = max(size, _USUAL_ERROR), math.sqrt(models.misfit)
    std = min(fit[_STD] * doubt, strongest)
    for side in (-1.0, 1.0):
        K = fit[_GAIN] + side * std
        effect, load = K * ahead[_OF_STEP], fit[_LOAD] + K * fit[_LOAD_PER_GAIN]
        weight = likelihood * math.log(1.0 + std / (weakest + max(abs(K) - std, 0.0)))
        weight *= models.sign_odds if effect > 0.0 else 1.0
        # A single long lag stands for an integrator too, whose gain has no bound.
        weight /= 1.0 + ((effect if shape[1] == 1.0 else K) / strongest) ** 4
        if row % 2:
            share = min(fit[_LOAD_STD] * doubt / (abs(load) + size / _DECADE), 1.0)
            # Most often it is the input that held the plant before, which lay within the range.
            usual = models.low <= -load / K <= models.high
            weight *= share * (_LOAD_ODDS if usual else _LOAD_ODDS**2)
        plant, models.found = models.plants[models.found], models.found + 1
        plant[_WEIGHT], plant[_EFFECT], total = weight, effect, total + weight
        plant[_FREE] = fit[_OFFSET] + K * (fit[_OFFSET_PER_GAIN] + ahead[_OF_INPUT])
        plant[_FREE] += load * ahead[_OF_LOAD]
    return total


@kernel
def loss(models: StepModels, v: float) -> float:
    """The mean over the plausible plants, if v is held. The reading began below its set-point.

    Both terms are bounded, so that no one plant of little weight decides.
    """
    total, furthest, caution = 0.0, -models.size, models.tunables.caution
    for k in range(models.found):
        plant = models.plants[k]
        y = plant[_FREE] + plant[_EFFECT] * v
        harm = min(max(y, furthest - y, 0.0) / models.size, caution)
        total += plant[_WEIGHT] * (min(abs(y) / models.size, 2.0) + caution * harm)
    return total


@kernel
def best_input(models: StepModels, present: float, test: float, most: float) -> float:
    """The v of least loss, of at most the size `most`.

    What a test teaches is worth something, so one of at least the size `test` is preferred.
    So is the `present` v, by half as much.
    """
    value, test = _TEST_VALUE, min(max(test, models.low), models.high)
    best, least = present, loss(models, present) - value * (0.5 + (abs(present) >= abs(test)))
    for v in (test, 0.0):
        found = loss(models, v) - value * (v == test)
        if found < least:
            best, least = v, found
    while most > 1.0 / _DECADE:
        for v in (min(most, models.high), max(-most, models.low)):
            found = loss(models, v) - value * (abs(v) > abs(test)) if v else math.inf
            if found < least:
                best, least = v, found
        most /= _SPACING
    return best
