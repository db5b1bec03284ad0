"""An operator's hand on a controller: a manual input, and a pause in the learning."""

from numpy.typing import ArrayLike

from controller_service.core.orders import FROZEN, FROZEN_BLANK, LEARNING
from controller_service.readouts import Readouts
from protocol.arrays import Array, as_vector
from protocol.errors import InputError


class Overrides(Readouts):
    """Internal: a part of `Controller`."""

    def set_manual(self, u: ArrayLike | None) -> None:
        """Give this input (m,) from the next step on, in mode manual. None goes back to control.

        The rate limit, the box and the learning go on as before.
        """
        orders, settings = self._loop.orders, self.settings
        if u is not None:
            try:
                u = as_vector("the manual input", u, settings.m)
            except ValueError as error:
                raise InputError(str(error)) from None
            if not ((settings.u_min <= u) & (u <= settings.u_max)).all():
                raise InputError("the manual input must lie between u_min and u_max")
            orders.u[:] = u
        orders.manual = u is not None

    @property
    def manual(self) -> Array | None:
        return self._loop.orders.u.copy() if self._loop.orders.manual else None

    def freeze(self) -> None:
        """Stop learning, and go on with the model as it is. Without one, the mode is safe."""
        self._loop.orders.frozen = FROZEN_BLANK if self.learned is None else FROZEN

    def learn(self) -> None:
        """Go on learning after `freeze`."""
        self._loop.orders.frozen = LEARNING

    @property
    def frozen(self) -> bool:
        return bool(self._loop.orders.frozen)
