"""Internal: a `Link`'s copy of what an operator has set, for a controller that has lost its own."""

import math

from protocol.messages import Message, WireError, vector


class OrdersCopy:
    """The orders are kept as they came. `x_ref` is the operator's set-point at the last reply.

    What the controller has to be told is put into `news`, which rides on the next states.
    """

    def __init__(self, n: int, news: Message) -> None:
        self.x_ref: list[float] | None = None
        self._n, self._news = n, news
        self._orders: Message = {}

    def tell(self) -> None:
        """Even an empty copy is sent: it says that this rig knows of operators."""
        self._news["orders"] = self._orders

    def follow(self, control: Message) -> None:
        if type(orders := control.get("orders")) is dict:
            self._orders = orders
            self._news["orders"] = {"revision": orders.get("revision")}
        if "profile_time" in control:
            self._orders["profile_time"] = control["profile_time"]
        try:
            x_ref = vector("x_ref", control.get("x_ref"), self._n)
        except WireError:
            x_ref = [math.nan]
        self.x_ref = x_ref if math.isfinite(sum(x_ref)) else None
