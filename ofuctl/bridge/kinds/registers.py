"""Numbers in Modbus registers: data type, word order, scale and offset."""

import struct
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ofuctl.bridge.kinds.signals import Scaled

WordOrder = Literal["big", "little"]

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
    "float64": "d",
}
# One write request holds no more, and one read hardly more.
_MOST_WORDS = 123


class Register(Scaled):
    """`address` counts from 0, as on the wire."""

    address: Annotated[int, Field(ge=0, le=0xFFFF)]
    table: Literal["holding", "input"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
    word_order: WordOrder | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end > 0x10000:
            raise ValueError(f"a {self.type} at address {self.address} runs past the last register")
        return self

    @property
    def size(self) -> int:
        return struct.calcsize(self._format) // 2

    @property
    def end(self) -> int:
        return self.address + self.size

    @property
    def _format(self) -> str:
        return ">" + _FORMATS[self.type]

    def decode(self, words: Sequence[int]) -> float:
        data = struct.pack(f">{self.size}H", *self._ordered(words))
        return self.value(struct.unpack(self._format, data)[0])

    def encode(self, value: float, low: float, high: float) -> list[int]:
        """The words nearest to `value`; a whole number is rounded to stay from `low` to `high`.

        Raises ValueError if the type cannot hold it.
        """
        raw = self.raw(value)
        try:
            if "int" in self.type:
                raw = self.steps(value, low, high)
            data = struct.pack(self._format, raw)
        except (struct.error, OverflowError):
            raise ValueError(f"{value:g} is {raw:g} raw, which no {self.type} holds") from None
        return self._ordered(struct.unpack(f">{self.size}H", data))

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(reversed(words) if self.word_order == "little" else words)


def blocks(registers: Sequence[Register]) -> list[list[int]]:
    """Indices of `registers`, grouped where they adjoin, so that one request serves a group."""
    groups: list[list[int]] = []
    for index, register in sorted(enumerate(registers), key=lambda r: (r[1].table, r[1].address)):
        if groups:
            first, last = registers[groups[-1][0]], registers[groups[-1][-1]]
            adjoins = (last.table, last.end) == (register.table, register.address)
            if adjoins and register.end - first.address <= _MOST_WORDS:
                groups[-1].append(index)
                continue
        groups.append([index])
    return groups
