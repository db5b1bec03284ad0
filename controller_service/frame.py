"""Internal: one tick as a flat array of floats, cheap to copy to a recorder or a viewer."""

import math

from protocol.arrays import Array

# Bits of `events`: what the controller was told before the step.
SKIPPED, NEW_EPISODE, RESET, APPLIED_GIVEN, LATCHED = 1, 2, 4, 8, 16
# From this bit up, `events` counts the skipped ticks after the first.
MORE_SKIPPED = 256

HEADER = ("events", "mode", "work", "tried", "prediction_error", "changes")


class FrameLayout:
    """Where each part of a tick lies. Each name in `shapes` is also an attribute, a slice.

    `mode` indexes protocol.messages.MODES. `work` counts units of search, `tried` models scored.
    `u_applied` is the input given or assumed for the previous tick. Matrices lie row by row.
    """

    events: slice
    mode: slice
    work: slice
    tried: slice
    prediction_error: slice
    changes: slice
    x: slice
    x_ref: slice
    u_applied: slice
    u: slice
    A: slice
    B: slice
    c: slice
    A_std: slice
    B_std: slice

    def __init__(self, n: int, m: int) -> None:
        self.shapes: dict[str, tuple[int, ...]] = dict.fromkeys(HEADER, ())
        self.shapes |= {"x": (n,), "x_ref": (n,), "u_applied": (m,), "u": (m,)}
        self.shapes |= {"A": (n, n), "B": (n, m), "c": (n,), "A_std": (n, n), "B_std": (n, m)}
        self.size = 0
        for name, shape in self.shapes.items():
            start, self.size = self.size, self.size + math.prod(shape)
            setattr(self, name, slice(start, self.size))

    def view(self, frames: Array, name: str) -> Array:
        """One part of a frame (size,), or of frames (ticks, size), in its own shape."""
        return frames[..., getattr(self, name)].reshape(frames.shape[:-1] + self.shapes[name])
