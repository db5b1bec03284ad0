"""What the owner of the actuator allows a learner on one tick."""

from controller_service.numerics import matrices as mx
from controller_service.numerics.workspace import Vector, Workspace


class Bounds(Workspace):
    """All are scaled inputs (m,)."""

    # This tick's input lies between these.
    low: Vector
    high: Vector
    # The inputs that may be reached soon, whatever the rate limit: a steady input lies in here.
    trusted_low: Vector
    trusted_high: Vector
    # The recent mean of the applied input, from which an uncertain steady input strays little.
    mean: Vector
    # A factor on R, at least 1, that keeps the law's demands within the rate limit.
    restraint: float = 1.0
    KEPT = ("low", "high", "mean", "restraint")

    def __init__(self, m: int) -> None:
        self.low, self.high, self.mean = (mx.zeros(m) for _ in range(3))
        self.trusted_low, self.trusted_high = mx.zeros(m), mx.zeros(m)
