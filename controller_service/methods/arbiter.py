"""Which of `auto`'s two learners is in charge."""

import math

import numpy as np

from controller_service.lag.history import BLOCKS
from controller_service.lag.learner import LagLearner
from controller_service.methods.state_learner import StateLearner
from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings


class Arbiter(Workspace):
    lag: LagLearner
    lag_in_charge: int
    heard_state: int
    KEPT = ("lag_in_charge", "heard_state")

    def __init__(self, lag: LagLearner, settings: Settings) -> None:
        self.lag = lag
        self.lag_in_charge = bool(np.isfinite(settings.u_max - settings.u_min).all())


@kernel
def hears_state(arbiter: Arbiter) -> bool:
    return not arbiter.lag_in_charge


@kernel
def hears_lag(arbiter: Arbiter) -> bool:
    return arbiter.lag_in_charge != 0


@kernel
def judge(arbiter: Arbiter, state: StateLearner) -> None:
    pass
