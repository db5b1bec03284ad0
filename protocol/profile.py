"""Set-points over time: ramps, soaks and steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Array, as_array
from protocol.errors import InputError, LimitError
from protocol.validation import unknown_name

MAX_PROFILE_NUMBERS = 10_000
_KEYS = ("time", "x_ref", "names", "ticks")


@dataclass(frozen=True, eq=False)
class Profile:
    """The set-point runs straight from each row of `x_ref` (k, n) to the next, at `time` (k,).

    Two rows at one time make a step. The first row holds before its time, and the last after.
    Times are seconds from the start, or ticks for a loop without dt.
    """

    time: Array
    x_ref: Array

    @classmethod
    def parse(cls, table: Any, x_names: Sequence[str] = (), dt: float | None = None) -> "Profile":
        """From {time, x_ref}, with `ticks` true if the times count those.

        Columns whose `names` are `x_names` are put in that order.
        """
        if not isinstance(table, Mapping) or not {"time", "x_ref"} <= table.keys():
            raise InputError("a profile needs time and x_ref, with a row of x_ref for each time")
        for key in table.keys() - set(_KEYS):
            raise InputError(unknown_name("part of a profile", key, _KEYS))
        try:
            time = as_array("a profile's time", table["time"]).ravel()
            x_ref = as_array("a profile's x_ref", table["x_ref"])
        except ValueError as error:
            raise InputError(str(error)) from None
        if len(time) == 1 or x_ref.ndim < 2:
            x_ref = x_ref.reshape((1, -1) if len(time) == 1 else (-1, 1))
        if not x_ref.size or x_ref.ndim != 2 or len(x_ref) != len(time):
            raise InputError(f"a profile has {len(time)} times, and {len(x_ref)} rows of x_ref")
        if (size := time.size + x_ref.size) > MAX_PROFILE_NUMBERS:
            raise LimitError(
                f"a profile of {size} numbers is beyond the limit of {MAX_PROFILE_NUMBERS}"
            )
        if time[0] < 0:
            raise InputError(f"a profile's times count from 0, and its first is {time[0]:g}")
        for k in np.flatnonzero(np.diff(time) < 0):
            raise InputError(
                f"a profile's times count from its start, so {time[k + 1]:g} s "
                f"cannot follow {time[k]:g} s (point {k + 2})"
            )
        if table.get("ticks") is True:
            time = (time * (dt or 1.0)).round(9)
        return cls(time, x_ref[:, _columns(table.get("names", "ticks"), x_names, x_ref.shape[1])])

    @property
    def duration(self) -> float:
        return float(self.time[-1])

    def at(self, times: Array) -> Array:
        """The set-points (k, n) at `times` (k,)."""
        after = self.time.searchsorted(times, "right")
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(self.time) - 1)
        start, span = self.time[before], self.time[after] - self.time[before]
        share = np.divide(times - start, span, out=np.zeros(len(times)), where=span > 0)
        return self.x_ref[before] + share[:, None] * (self.x_ref[after] - self.x_ref[before])

    def as_dict(self) -> dict[str, Any]:
        return {"time": self.time.tolist(), "x_ref": self.x_ref.tolist()}


def _columns(names: Any, x_names: Sequence[str], count: int) -> list[int]:
    """Per state, its column: by name if every one is named, else in order."""
    given = [_letters(name) for name in names] if isinstance(names, list | tuple) else []
    wanted = [_letters(name) for name in x_names]
    if not len(given) == len(wanted) == len(set(wanted)) == count:
        return list(range(count))
    if set(given) == set(wanted):
        return [given.index(name) for name in wanted]
    for place, name in enumerate(given):
        if name in wanted and wanted[place] != name:
            raise InputError(
                f"the profile has {names[place]!r} where the plant has {x_names[place]!r}; "
                f"name its columns {', '.join(x_names)}"
            )
    return list(range(count))


def _letters(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).casefold()))
