"""How hard the inputs push: 0 at `u_safe`, and 1 with any of them at the far end of its range."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from protocol.arrays import Array
from protocol.settings import Settings

# Share of the range. An input this near to a limit has nothing more to give.
MARGIN = 0.05
# In u_scale. Without a range, an input this large counts as full effort.
_UNBOUNDED_AUTHORITY = 10.0


class Effort(Workspace):
    """Per input (m,). `share` is the signed distance from `rest`, as a share of `authority`."""

    rest: Vector
    authority: Vector
    low: Vector
    high: Vector
    share: Vector
    # Whether some input can push either way.
    two_sided: int
    # The largest share, and the sum of them all.
    level: float
    total: float
    at_limit: int

    def __init__(self, settings: Settings) -> None:
        self.rest = settings.u_safe
        margin = 2 * MARGIN * settings.u_scale
        self.low, self.high = settings.u_min + margin, settings.u_max - margin
        authority = np.maximum(settings.u_max - self.rest, self.rest - settings.u_min)
        self.authority = np.where(
            np.isfinite(authority), authority, _UNBOUNDED_AUTHORITY * settings.u_scale
        )
        self.two_sided = int(((self.low < self.rest) & (self.rest < self.high)).any())
        self.share = np.zeros(settings.m)


@kernel
def note_input(effort: Effort, u: Array) -> None:
    effort.level, effort.total, effort.at_limit = 0.0, 0.0, 0
    for j in range(len(u)):
        share = (u[j] - effort.rest[j]) / effort.authority[j]
        # An input that is not a number says nothing, so it counts as no push.
        effort.share[j] = min(max(share, -1.0), 1.0) if share == share else 0.0
        effort.level = max(effort.level, abs(effort.share[j]))
        effort.total += abs(effort.share[j])
        effort.at_limit |= u[j] <= effort.low[j] or u[j] >= effort.high[j]
