"""What an operator has ordered: a manual input, and no learning."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.settings import Settings

# Values of `frozen`.
LEARNING, FROZEN, FROZEN_BLANK = range(3)
# Back from manual, an input moves by at most this share of its scale a tick. The share then grows
# by this factor a tick, until it spans the range.
_FIRST_EASE, _EASING, _WHOLE_RANGE = 0.02, 1.25, 2.0


class Orders(Workspace):
    manual: int
    u: Vector
    frozen: int
    ease: float
    u_scale: Vector
    KEPT = ("manual", "u", "frozen", "ease")

    def __init__(self, settings: Settings) -> None:
        self.u, self.u_scale = np.zeros(settings.m), settings.u_scale


@kernel
def has_just_let_go(orders: Orders) -> bool:
    """Whether this is the first tick after manual."""
    return not orders.manual and orders.ease == _FIRST_EASE


@kernel
def most_move(orders: Orders, j: int) -> float:
    return orders.ease * orders.u_scale[j] if orders.ease > 0.0 and not orders.manual else np.inf


@kernel
def end_tick(orders: Orders) -> None:
    eased = orders.ease * _EASING * (orders.ease < _WHOLE_RANGE)
    orders.ease = _FIRST_EASE if orders.manual else eased
