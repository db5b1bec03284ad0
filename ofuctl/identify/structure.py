"""The search for one state's poles, delays and order."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ofuctl.identify.equation import Delays, Equation, Readings, Start
from protocol.arrays import Array

# Orders and taps, simplest first. A second tap gives a fraction of a block's delay, or a zero.
_STRUCTURES = ((1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (3, 2), (3, 3))
_FIRST_DAMPINGS = (0.25, 1.5)
# Bounds on the logarithms of rates per block, and of the damping ratio.
_LOWEST, _HIGHEST = -12.0, 3.0
_ROUNDS = 6
_PARTS = 4
_EVALUATIONS = 25
# An error below this share of the state's spread is not worth another parameter.
_IMMATERIAL = 0.002
# A lag this many times longer than the log cannot be told from an integrator.
_ENDLESS = 3
# Modes too slow to run their course this often in the log can mimic any drift, and so give wild
# gains. An equation with one must cut the error by this factor.
_COURSES, _UNSEEN_MODE = 3, 3.0
# Errors this nearly independent are noise, which no larger equation can explain.
_ONLY_NOISE = 0.9
# However its errors drift, a log counts as this many independent samples.
_LEAST_EVIDENCE = 20


@dataclass(frozen=True, eq=False)
class Candidate:
    """An equation and its `shape`, the logarithms that make its poles stable whatever they are.

    They are those of (r), (ω, ζ) or (ω, ζ, r), in (s² + 2ζω s + ω²)(s + r), with s per block.
    """

    readings: Readings
    shape: Array
    equation: Equation


def survey(readings: Readings, most_delay: int) -> Candidate:
    """A second-order equation from a grid of first guesses: enough to compare strides by."""
    speeds = np.arange(np.log(2), -np.log(readings.longest), -np.log(2))
    shapes = [np.array([speed, np.log(zeta)]) for speed in speeds for zeta in _FIRST_DAMPINGS]
    return _from_best(readings, shapes, dict.fromkeys(range(readings.m), 0), 2, most_delay)


def best_equation(
    readings: Readings, start: Candidate, most_order: int, most_delay: int
) -> Equation:
    """The simplest equation that no other clearly beats, without the inputs that do nothing."""
    speed = start.shape[0]
    slowest = np.log(max(-_roots(start.shape).real.max(), np.exp(_LOWEST)))
    first_guesses = {
        1: [np.array([rate]) for rate in (speed, slowest, slowest - 0.5)],
        2: [start.shape, *(np.array([speed + k / 2, 0.3]) for k in range(-2, 3))],
        3: [np.append(start.shape, speed + k) for k in range(-2, 4)],
    }
    found = []
    for order, taps in (each for each in _STRUCTURES if each[0] <= most_order):
        for view in readings.with_each_start(order):
            guess = _from_best(view, first_guesses[order], start.equation.delays, taps, most_delay)
            found.append(_nudge_delays(view, guess, most_delay))
        closest = min((each.equation for each in found), key=lambda each: each.variance)
        if _independent_samples(closest) > _ONLY_NOISE * len(readings.x):
            break
    samples = _independent_samples(closest)
    best = _simplest_good(found, samples)
    for unused in range(readings.m):
        delays = {j: delay for j, delay in best.equation.delays.items() if j != unused}
        without = _refine(best.readings, best.shape, delays, len(best.equation.b))
        best = _simplest_good([best, without], samples)
    roots = _roots(best.shape)
    slow = np.argmin(np.abs(roots))
    if roots[slow].imag == 0 and abs(roots[slow]) * _ENDLESS * readings.longest < 1:
        roots[slow] = 0
    return best.readings.fit(_polynomial(roots), best.equation.delays, len(best.equation.b))


def _from_best(
    readings: Readings, shapes: list[Array], delays: Delays, taps: int, most_delay: int
) -> Candidate:
    """From the best of `shapes`, improve the poles and the delays in turn."""

    def scan(shape: Array, start: Delays) -> tuple[float, Delays]:
        return readings.best_delays(_polynomial(_roots(shape)), start, taps, most_delay)

    scans = [scan(shape, delays) for shape in shapes]
    first = int(np.argmin([squares for squares, _ in scans]))
    best = _refine(readings, shapes[first], scans[first][1], taps)
    for _ in range(_ROUNDS):
        delays = scan(best.shape, best.equation.delays)[1]
        if delays == best.equation.delays:
            break
        best = _refine(readings, best.shape, delays, taps)
    return best


def _nudge_delays(readings: Readings, best: Candidate, most_delay: int) -> Candidate:
    """Delay trades against lag, so a better one may show only once the poles have followed it."""
    inputs, taps = list(best.equation.delays), len(best.equation.b)
    groups = [inputs, *([j] for j in inputs if len(inputs) > 1)]
    for group, step in ((group, step) for group in groups for step in (-1, 1)):
        for _ in range(most_delay):
            delays = {j: d + step * (j in group) for j, d in best.equation.delays.items()}
            if not all(0 <= delay <= most_delay for delay in delays.values()):
                break
            tried = _refine(readings, best.shape, delays, taps)
            if tried.equation.variance > 0.999 * best.equation.variance - _IMMATERIAL**2 / 100:
                break
            best = tried
    return best


def _refine(readings: Readings, shape: Array, delays: Delays, taps: int) -> Candidate:
    def fit(shape: Array) -> Equation:
        return readings.fit(_polynomial(_roots(shape)), delays, taps)

    shape = least_squares(
        lambda shape: fit(shape).errors[readings.fitted],
        shape.clip(_LOWEST, _HIGHEST),
        bounds=(_LOWEST, _HIGHEST),
        # Slow poles crowd near 1, where a smaller step would be lost in rounding.
        diff_step=1e-4,
        ftol=1e-4,
        max_nfev=_EVALUATIONS,
    ).x
    return Candidate(readings, shape, fit(shape))


def _roots(shape: Array) -> np.ndarray:
    values = np.exp(shape)
    roots = [] if len(shape) == 2 else [-values[-1]]
    if len(shape) > 1:
        omega, zeta = values[:2]
        spread = zeta + np.sqrt(complex(zeta**2 - 1))
        roots += [-omega * spread, -omega / spread]
    return np.array(roots, complex)


def _polynomial(roots: np.ndarray) -> Array:
    return np.asarray(np.poly(np.exp(roots)).real, float)


def _independent_samples(equation: Equation) -> float:
    """Errors that drift hold less evidence than their number suggests."""
    errors = equation.errors
    alike = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, 1)
    return max(float(len(errors) * (1 - alike) / (1 + alike)), min(len(errors), _LEAST_EVIDENCE))


def _simplest_good(candidates: list[Candidate], samples: float) -> Candidate:
    """By the Bayesian information criterion, on errors in parts of the log that were left out."""

    def information(candidate: Candidate, variance: float) -> float:
        equation, order = candidate.equation, len(candidate.shape)
        starts = {Start.SETTLED: 0, Start.STILL: 1, Start.MOVING: order}[equation.start]
        unknowns = order + starts + (len(equation.b) + 1) * len(equation.delays)
        variance *= _UNSEEN_MODE**2 if _has_unseen_mode(candidate) else 1
        return samples * np.log(variance + _IMMATERIAL**2) + unknowns * np.log(samples)

    best, least = candidates[0], np.inf
    for candidate in sorted(candidates, key=lambda each: information(each, each.equation.variance)):
        # Leaving out only raises the error, so the rest cannot win.
        if information(candidate, candidate.equation.variance) >= least:
            break
        if (score := information(candidate, _left_out_variance(candidate))) < least:
            best, least = candidate, score
    return best


def _has_unseen_mode(candidate: Candidate) -> bool:
    """A course is a lag's time constant, or a swing's period. A lone lag has nothing to hide in."""
    roots = _roots(candidate.shape)
    rates = np.where(roots.imag == 0, -roots.real, np.abs(roots) / (2 * np.pi))
    return len(roots) > 1 and rates.min() * candidate.readings.longest < _COURSES


def _left_out_variance(candidate: Candidate) -> float:
    readings, equation = candidate.readings, candidate.equation
    edges = np.linspace(0, len(readings.x), _PARTS + 1).astype(int)
    squares = 0.0
    for part in map(slice, edges[:-1], edges[1:]):
        rest = _refine(
            readings.leaving_out(part), candidate.shape, equation.delays, len(equation.b)
        )
        squares += np.sum(rest.equation.errors[part] ** 2)
    return squares / len(readings.x)
