"""Where each signal lies in the state learner's regressor."""

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Workspace


class Layout(Workspace):
    """z = [x, u, loads, 1], or [x, x − x₋₁, u₋₁ … u₋q, u, loads, 1] if it looks back, of length d.

    The entries before u are the regulator's state. The inputs of every age lie from `inputs` up to
    `loads`, and u itself from `now`.
    """

    n: int
    m: int
    past_inputs: int
    inputs: int
    now: int
    loads: int
    constant: int
    d: int

    def __init__(self, n: int, m: int, past_inputs: int, loads: int = 0) -> None:
        self.n, self.m, self.past_inputs = n, m, past_inputs
        self.inputs = 2 * n if past_inputs else n
        self.now = self.inputs + m * past_inputs
        self.loads = self.now + m
        self.constant = self.loads + loads
        self.d = self.constant + 1


@kernel
def ages(layout: Layout, a: int) -> range:
    """The places of input a, at every age."""
    return range(layout.inputs + a, layout.loads, layout.m)
