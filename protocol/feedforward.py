"""Internal: checking a tick's measured loads and its coming set-points, on either side."""

from contextlib import suppress
from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.errors import InputError, LimitError
from protocol.messages import WireError, shown, vector
from protocol.settings import MAX_AHEAD, MAX_LOADS, Settings

# So many numbers still fit into a message, and are read in about a millisecond.
MAX_AHEAD_NUMBERS = 16_384


def loads(d: Any, count: int | None) -> list[float]:
    """`d` as `count` floats, or as many as it has if that is not known yet. Nil becomes NaN."""
    if count is None:
        count = min(int(np.size(np.array(d, object))), MAX_LOADS)
    elif count == 0:
        raise WireError("bad_message", "d needs the setting d_scale, with a size for each load")
    return vector("d", d, count)


def set_points_ahead(value: Any, settings: Settings) -> Array | None:
    """Shape (ticks, n), or None without any. A flat list is one row, or one column if n is 1."""
    n = settings.n
    if getattr(value, "ndim", None) == 0 or not hasattr(value, "__len__"):
        value = [value]
    elif isinstance(value, str | bytes | dict):
        raise WireError("bad_message", f"x_ref_ahead must be a list of rows, not {shown(value)}")
    most = min(MAX_AHEAD, MAX_AHEAD_NUMBERS // n)
    if len(value) > most:
        raise WireError(
            "over_limit", f"x_ref_ahead has {len(value)} rows, beyond the limit of {most}"
        )
    if len(value) == 0:
        return None
    try:
        settings.require_planning("x_ref_ahead")
    except InputError as error:
        code = "over_limit" if isinstance(error, LimitError) else "bad_message"
        raise WireError(code, str(error)) from None
    rows = [value] if n > 1 and not hasattr(next(iter(value)), "__len__") else value
    with suppress(ValueError, TypeError):
        array = np.asarray(rows)
        fits = array.shape[1:] == (n,) or (n == 1 and array.ndim == 1)
        if fits and array.dtype.kind in "iuf":
            return array.astype(float).reshape(-1, n)
    # The slow way takes nil, and names what is wrong.
    return np.array([vector("a row of x_ref_ahead", row, n) for row in rows])
