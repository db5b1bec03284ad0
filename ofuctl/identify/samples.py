"""What a log and a recording both come down to."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Array

Mask = NDArray[np.bool_]


@dataclass
class Samples:
    """Row k holds the state x[k] and the input u[k] that was held until row k + 1.

    x is (rows, n) and u (rows, m), with NaN for an empty cell. `follows` (rows,) is true where a
    row comes one sample after the row before it. `notes` tell the user what was assumed or left.
    """

    x: Array
    u: Array
    follows: Mask
    state_names: list[str]
    input_names: list[str]
    dt: float | None = None
    seconds: Array | None = None
    plant: str | None = None
    notes: list[str] = field(default_factory=list)
    #: How many of the last columns of u are measured loads, which are fitted as inputs are.
    loads: int = 0
    #: Their sizes, where the source states them.
    d_scale: list[float] = field(default_factory=list)
    #: The name and the unit of each column of x and of u, with "" for what is unknown.
    titles: list[tuple[str, str]] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(self.x)

    @property
    def m(self) -> int:
        """The number of inputs, without the loads."""
        return self.u.shape[1] - self.loads

    @property
    def gaps(self) -> int:
        return int(np.count_nonzero(~self.follows[1:]))


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
