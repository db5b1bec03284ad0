"""The choice between the per-tick fit and one in blocks, by free simulation of the log."""

from dataclasses import dataclass, replace

import numpy as np

from ofuctl.identify.block_fit import BlockFit, fit_blocks
from ofuctl.identify.fit import Fit, Score
from ofuctl.identify.regression import (
    Order,
    Regression,
    Rows,
    standardise,
    usable_rows,
)
from ofuctl.identify.runs import Run, before, busiest, unbroken_runs
from ofuctl.identify.samples import Samples, counted
from ofuctl.identify.simulation import growth, one_step_errors, simulate
from ofuctl.identify.symptoms import (
    are_white,
    echo_inputs,
    sensor_noise,
    under_feedback,
)
from protocol.arrays import Array
from protocol.settings import StartingModel

_FITTED_SHARE = 0.7
# These bound the time and the memory that a long or a wide log takes.
_MOST_ROWS, _MOST_CELLS, _MOST_SIGNALS = 2**18, 2**20, 12
# Errors are in units of each state's spread. Below this they do not matter.
_SLIGHT = 0.005
# A model in blocks must bring the error down to the first of these shares, or to the second where
# the per-tick fit has reason on its side.
_CLEARLY, _DECISIVELY = 0.95, 0.5
_LEEWAY = 1.5
# Feedback biases a fit by simulation in step with what it leaves unexplained.
_LEFT_UNDER_FEEDBACK = 0.1
# A mode that would grow this much over the log is truly unstable, and no drifting integrator.
_RUNS_AWAY = 100.0


@dataclass(frozen=True)
class FreeRun:
    """x (T, n) at `rows` of the log, simulated by a fit to the rows before `first_held_out`.

    `score` covers the rest. Its baseline is the guess that x stays at the fitted part's mean.
    """

    rows: Rows
    x: Array
    first_held_out: int
    score: Score


@dataclass(frozen=True)
class Choice:
    """`per_tick_run` is the per-tick fit's test, and `free_run` that of `model`, where possible."""

    model: StartingModel
    noise: Array
    by_simulation: bool = False
    feedback: bool = False
    free_run: FreeRun | None = None
    per_tick_run: FreeRun | None = None


def choose_model(samples: Samples, fit: Fit, past_samples: bool = True) -> Choice:
    """The per-tick fit stands unless one in blocks simulates the log clearly better."""
    log = _Log(samples)
    if not log.runs:
        return Choice(fit.model, np.full(samples.x.shape[1], np.nan))
    if len(log.x) < samples.rows / 2:
        used = counted(len(log.x), "row")
        samples.notes.append(
            f"simulation uses {used}: long unbroken runs where the inputs move most"
        )
    per_tick = Regression(log.samples, fit.regression.order).model()
    surprises = log.one_step_errors(per_tick)
    feedback, white = under_feedback(log.runs, samples.m), are_white(surprises)
    # Past states would hide sensor noise and a short dead time from the one-step errors.
    measured = white and not len(per_tick.A_past)
    unstable = growth(per_tick) > _RUNS_AWAY ** (1 / max(map(len, log.runs)))
    if unstable:
        noise = log.noise(log.one_step_errors(Regression(log.samples, Order(0, 0)).model()))
        kept, tested, errors = Choice(fit.model, noise, False, feedback), None, np.ones(len(noise))
        # Without feedback a plant this unstable would have run away: the fit is what is wrong.
        if feedback or white:
            return kept
    else:
        missed, tested = log.x - log.simulate(per_tick), log.test(log.early_fit(fit))
        noise = log.noise(surprises if measured else np.diff(missed, axis=0))
        kept, errors = Choice(fit.model, noise, False, feedback, tested, tested), _rms(missed)
    too_wide = samples.x.shape[1] + samples.u.shape[1] > _MOST_SIGNALS
    if not past_samples or too_wide or (errors < _SLIGHT).all():
        return kept
    if measured and not echo_inputs(surprises, np.concatenate([run.u for run in log.runs])):
        return kept
    if (blocks := fit_blocks(log.runs)) is None:
        return kept

    simulated = log.simulate(blocks)
    left = _rms(log.x - simulated)
    share = _share(left, errors)
    if share > (_DECISIVELY if feedback or white else _CLEARLY):
        return kept
    if (feedback or unstable) and left.max() > _LEFT_UNDER_FEEDBACK:
        return kept
    retested = log.test(fit_blocks(before(log.runs, log.first_held_out)))
    # The early rows may lack the steps that either fit needs, so a decisive gain gets some leeway.
    if tested and retested:
        held_out = _share(retested.score.model / log.scale, tested.score.model / log.scale)
        if held_out > (1 if share > _DECISIVELY else _LEEWAY):
            return kept
    elif share > _DECISIVELY:
        return kept
    noise = log.noise(np.diff(log.x - simulated, axis=0))
    return Choice(log.in_own_units(blocks.model()), noise, True, feedback, retested, tested)


class _Log:
    """The runs of a log, with every signal centred and scaled to a spread of 1."""

    def __init__(self, samples: Samples) -> None:
        x, self._mean, self.scale = standardise(samples.x)
        u, self._u_mean, self._u_scale = standardise(samples.u)
        self.samples = replace(samples, x=x, u=u)
        most = min(_MOST_ROWS, _MOST_CELLS // x.shape[1])
        self.runs: list[Run] = busiest(unbroken_runs(self.samples), most)
        if self.runs:
            self.x = np.concatenate([run.x for run in self.runs])
            self._rows = np.concatenate([run.rows for run in self.runs])
            self.first_held_out = int(self._rows[int(_FITTED_SHARE * len(self._rows))])

    def early_fit(self, fit: Fit) -> StartingModel | None:
        """The per-tick fit again, without the held-out rows."""
        log, end, order = self.samples, self.first_held_out, fit.regression.order
        early = replace(log, x=log.x[:end], u=log.u[:end], follows=log.follows[:end])
        if len(usable_rows(early, order)) < 2 * order.unknowns(log.x.shape[1], log.u.shape[1]):
            return None
        return Regression(early, order).model()

    def simulate(self, model: StartingModel | BlockFit, fitted_until: float = np.inf) -> Array:
        if isinstance(model, BlockFit):
            return np.concatenate([model.simulate(run, fitted_until) for run in self.runs])
        return np.concatenate([simulate(model, run) for run in self.runs])

    def test(self, early: StartingModel | BlockFit | None) -> FreeRun | None:
        """How a model that was fitted to the early rows does on the rest."""
        if early is None:
            return None
        x, held_out = self.simulate(early, self.first_held_out), self._rows >= self.first_held_out
        mean = np.ma.masked_invalid(self.x[~held_out]).mean(axis=0).filled(0)
        error, baseline = (_rms((self.x - guess)[held_out]) * self.scale for guess in (x, mean))
        if not np.isfinite(error).all():
            return None
        score = Score(error, baseline)
        return FreeRun(self._rows, x * self.scale + self._mean, self.first_held_out, score)

    def one_step_errors(self, model: StartingModel) -> Array:
        return np.concatenate([one_step_errors(model, run) for run in self.runs])

    def noise(self, surprises: Array) -> Array:
        return sensor_noise(surprises, self.x) * self.scale

    def in_own_units(self, model: StartingModel) -> StartingModel:
        """For a model whose A is diagonal, and so the same in any units."""
        A = np.array([model.A, *model.A_past])
        B = np.array([model.B, *model.B_past]) * self.scale[:, None] / self._u_scale
        at_rest = self._mean - A.sum(axis=0) @ self._mean - B.sum(axis=0) @ self._u_mean
        return replace(model, B=B[0], B_past=B[1:], c=model.c * self.scale + at_rest)


def _rms(errors: Array) -> Array:
    """Per column, over the entries that are not NaN."""
    return np.sqrt(np.nansum(errors**2, axis=0) / np.sum(~np.isnan(errors), axis=0))


def _share(errors: Array, others: Array) -> float:
    """The geometric mean over the states of one model's error over another's."""
    return float(np.exp(np.mean(np.log(np.hypot(errors, _SLIGHT) / np.hypot(others, _SLIGHT)))))
