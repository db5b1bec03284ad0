"""A model in blocks, for long dead times and fast sampling: an equation per state, and a stride."""

from dataclasses import dataclass

import numpy as np

from controller_service.response import describe
from ofuctl.identify.equation import Equation, Readings
from ofuctl.identify.runs import Run, busiest, in_blocks
from ofuctl.identify.structure import best_equation, survey
from protocol.arrays import Array
from protocol.settings import MAX_STRIDE, StartingModel, most_delay, past_sample_limits

_MOST_ORDER = 3
_FEWEST_BLOCKS, _SURVEYED_BLOCKS, _FITTED_BLOCKS = 40, 1500, 4000
# A stride fits well if its error is within this factor of the best, give or take this share of
# the state's spread.
_NEAR_BEST, _SLACK = 1.05, 0.01
# `auto` does best with up to this many blocks in the dead time and this share of the lag.
_BLOCKS_TO_ANSWER, _NOTICEABLE = 14, 0.1


@dataclass(frozen=True)
class BlockFit:
    stride: int
    equations: list[Equation]

    def model(self) -> StartingModel:
        """In the units of the runs that it was fitted to."""
        n, m = len(self.equations), self.equations[0].b.shape[1]
        A = np.zeros((max(len(each.a) for each in self.equations) - 1, n, n))
        B = np.zeros((max(len(each.b) for each in self.equations), n, m))
        delay = np.zeros((n, m), np.int64)
        for i, each in enumerate(self.equations):
            A[: len(each.a) - 1, i, i], B[: len(each.b), i] = -each.a[1:], each.b
            delay[i, list(each.delays)] = list(each.delays.values())
        c = np.array([each.c for each in self.equations])
        return StartingModel(A[0], B[0], c, A[1:], B[1:], self.stride, delay)

    def simulate(self, run: Run, fitted_until: float = np.inf) -> Array:
        """x (T, n) at every tick, or NaN for too short a run.

        The initial state comes from the rows before `fitted_until`, or else the run's first tenth.
        """
        if not in_blocks([run], self.stride):
            return np.full_like(run.x, np.nan)
        # The last block is filled up with its last tick.
        ticks = np.arange(len(run) + -len(run) % self.stride).clip(max=len(run) - 1)
        blocks = Run(run.x[ticks], run.u[ticks], run.rows[ticks]).in_blocks(self.stride)
        seen = max(int(np.sum(blocks.rows < fitted_until)), len(blocks) // 10, 2 * _MOST_ORDER)
        middles = self.stride * np.arange(len(blocks)) + (self.stride - 1) / 2
        means = [each.simulate(blocks, i, seen) for i, each in enumerate(self.equations)]
        return np.column_stack([np.interp(np.arange(len(run)), middles, x) for x in means])


def fit_blocks(runs: list[Run]) -> BlockFit | None:
    """From runs whose signals have a spread of about 1. None if they are too short."""
    surveys, errors = {}, {}
    for stride in (2**k for k in range(MAX_STRIDE.bit_length())):
        if not (readings := _readings(runs, stride, _SURVEYED_BLOCKS)):
            break
        surveys[stride] = [survey(each, _most_delay(each)) for each in readings]
        errors[stride] = _errors(
            BlockFit(stride, [each.equation for each in surveys[stride]]), runs
        )
    if not surveys:
        return None
    bearable = np.hypot(_NEAR_BEST * np.min(list(errors.values()), axis=0), _SLACK)
    excess = {stride: np.max(error / bearable).clip(1) for stride, error in errors.items()}
    good = [stride for stride in excess if excess[stride] == min(excess.values())]
    finest = BlockFit(good[0], [each.equation for each in surveys[good[0]]])
    wanted = _answer_ticks(finest.model()) / _BLOCKS_TO_ANSWER
    stride = next((stride for stride in good if stride >= wanted), good[-1])

    order = min(_MOST_ORDER, 1 + past_sample_limits(len(finest.equations))[0])
    readings = _readings(runs, stride, _FITTED_BLOCKS) or _readings(runs, stride, _SURVEYED_BLOCKS)
    pairs = zip(readings, surveys[stride], strict=True)
    return BlockFit(stride, [best_equation(r, start, order, _most_delay(r)) for r, start in pairs])


def _readings(runs: list[Run], stride: int, most: int) -> list[Readings]:
    """One for each state; none if any state has too few blocks."""
    if not (blocks := busiest(in_blocks(runs, stride), most)):
        return []
    readings = [Readings(blocks, state) for state in range(blocks[0].x.shape[1])]
    needed = max(_FEWEST_BLOCKS, 8 * (readings[0].m + len(blocks)))
    return readings if all(len(each.x) >= needed for each in readings) else []


def _most_delay(readings: Readings) -> int:
    return min(most_delay(readings.m), readings.longest // 3)


def _errors(fit: BlockFit, runs: list[Run]) -> Array:
    """Per state, the rms error at every tick, so that all strides face the same test."""
    errors = np.concatenate([run.x - fit.simulate(run) for run in runs])
    return np.sqrt(np.nanmean(errors**2, axis=0))


def _answer_ticks(model: StartingModel) -> float:
    """How soon the quickest state moves noticeably, after a step of its strongest input."""
    response = describe(model, 0, None)
    strongest = np.abs(np.sum([model.B, *model.B_past], axis=0)).argmax(axis=1)
    pairs = np.arange(len(strongest)), strongest
    dead, whole = response.dead_time[pairs], response.response_time[pairs]
    # A lag far longer than the dead time acts as an integrator, whose size says nothing of speed.
    ticks = dead + _NOTICEABLE * np.nan_to_num(whole - dead).clip(0, 1000 * model.stride)
    return float(np.nanmin(ticks)) if np.isfinite(ticks).any() else 0.0
