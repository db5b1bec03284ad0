"""Internal: thinning a long series for a plot without losing its spikes."""

import numpy as np

from protocol.arrays import Array


class Envelope:
    """The lowest and highest value of each column, in at most `capacity` buckets of rows.

    Rows arrive in blocks. When the buckets run out, neighbours merge and `width`, the rows per
    bucket, doubles, so the memory is fixed. Values that are not finite are left out.
    """

    def __init__(self, columns: int, capacity: int) -> None:
        self.width = 1
        self._rows = 0
        self._low = np.full((capacity + capacity % 2, columns), np.nan)
        self._high = self._low.copy()

    @property
    def low(self) -> Array:
        """(buckets, columns); NaN where a bucket holds no finite value."""
        return self._low[: -(-self._rows // self.width)]

    @property
    def high(self) -> Array:
        return self._high[: len(self.low)]

    def add(self, values: Array) -> None:
        """Append rows (k, columns)."""
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.nan, values)
        while self._rows + len(values) > len(self._low) * self.width:
            self._merge_neighbours()
        bucket, filled = divmod(self._rows, self.width)
        self._rows += len(values)
        # The rest of the open bucket, then all whole buckets at once, then the start of the next.
        head = min(-filled % self.width, len(values))
        tail = head + (len(values) - head) // self.width * self.width
        for part in (values[:head], values[head:tail], values[tail:]):
            if len(part):
                groups = part.reshape(-1, min(self.width, len(part)), part.shape[1])
                where = slice(bucket, bucket + len(groups))
                for kept, extreme in ((self._low, np.fmin), (self._high, np.fmax)):
                    kept[where] = extreme(kept[where], extreme.reduce(groups, axis=1))
                bucket += len(groups)

    def _merge_neighbours(self) -> None:
        half = len(self._low) // 2
        for kept, extreme in ((self._low, np.fmin), (self._high, np.fmax)):
            kept[:half] = extreme(kept[0::2], kept[1::2])
            kept[half:] = np.nan
        self.width *= 2
