"""The one interface between the runner and anything it drives, simulated or real."""

from abc import ABC, abstractmethod
from typing import Any

from protocol.arrays import Array


class PlantFault(OSError):
    """A read or write failed, and a later one may work. The runner counts it and carries on."""


class Plant(ABC):
    """Each tick the runner calls `read`, `write` and `advance`; on every way out, `stop`, `close`.

    Only `read` and `write` must be written.
    """

    #: The set-point (n,) for the coming tick; None means zero.
    x_ref: Array | None = None
    #: The set-points (rows, n) of the ticks after it, if they are known; the last row holds.
    x_ref_ahead: Array | None = None
    #: The measured loads (p,) that go with the last `read`, if the plant has any.
    d: Array | None = None
    #: A new number tells the controller that the state was reset.
    episode: int = 0

    @abstractmethod
    def read(self) -> Array | None:
        """The measured state (n,). None, or a `PlantFault`, is a missed sample."""

    @abstractmethod
    def write(self, u: Array) -> Array | None:
        """Hold the input u (m,) until the next write, or raise `PlantFault`.

        Return the input really applied where it differs from u.
        """

    def advance(self) -> None:  # noqa: B027
        """Let one tick pass. Hardware moves by itself, so it has nothing to do here."""

    def stop(self, u_safe: Array) -> None:
        """Leave the plant at `u_safe` at once, or raise `PlantFault`."""
        self.write(u_safe)

    def close(self) -> None:  # noqa: B027
        """Release the device or the simulator."""

    def describe(self) -> dict[str, Any]:
        """The controller settings that the plant knows itself, such as n, m and u_max."""
        return {}

    def truth(self) -> tuple[Array, Array] | None:
        """The A (n, n) and B (n, m) of the coming tick, if known; one object while they last."""
        return None
