"""Where each signal lies in the regressor."""

from controller_service.numerics.workspace import Workspace


class Layout(Workspace):
    """z = [x, u, 1], of length d. `constant` is the index of the 1."""

    n: int
    m: int
    constant: int
    d: int

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m, self.constant, self.d = n, m, n + m, n + m + 1
