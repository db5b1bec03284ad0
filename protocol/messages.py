"""Internal: the constants of wire version 1, and the reading of a message's fields."""

import math
from typing import Any

from protocol.errors import InputError

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
# Recordings and snapshots store a mode as its place in this list.
MODES = ("normal", "hold", "fallback", "safe", "tripped", "manual")
MAX_MESSAGE_BYTES = 1 << 20
MAX_NAME_CHARACTERS = 200
# Loops of this name test a link. The service neither records them nor keeps their state.
LINKTEST_PREFIX = "ofuctl-linktest-"
# A hello whose session begins so will be repeated, and is told if the controller is compiling.
PATIENT_SESSION = "patient-"
COMPILING = "the controller is compiling for its machine, which it does once, and will serve soon"

Message = dict[str, Any]


class WireError(InputError):
    """A request is refused; `code` is the error code of the reply."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def reply(self) -> Message:
        return {"type": "error", "code": self.code, "message": str(self)}


def shown(value: Any) -> str:
    """A short quotation of something that a peer sent."""
    if isinstance(value, list | dict):
        return f"a {'list' if isinstance(value, list) else 'map'} of {len(value)}"
    return repr(value)[:60]


def integer(name: str, value: Any) -> int:
    """A whole number that may have come as 5, 5.0 or [5]."""
    if type(value) is list and len(value) == 1:
        value = value[0]
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not -(2**63) <= value < 2**63:
        raise WireError("bad_message", f"{name} must be a 64-bit integer, not {shown(value)}")
    return value


def about(request: Message) -> Message:
    """The loop and the tick by which a rig knows what an error reply refers to."""
    keys: Message = {"loop": request["loop"][:64]} if isinstance(request.get("loop"), str) else {}
    try:
        return keys | {"tick": integer("tick", request.get("tick"))}
    except WireError:
        return keys


def vector(name: str, value: Any, size: int) -> list[float]:
    """`size` floats from a list, array, row, column or bare number. Nil becomes NaN."""
    if type(value) is not list and hasattr(value, "tolist"):
        value = value.tolist()
    if type(value) is list and len(value) == size:
        for entry in value:
            if type(entry) is not float:
                break
        else:
            return value
    entries = value if isinstance(value, list | tuple) else [value]
    if len(entries) == 1 and isinstance(entries[0], list | tuple):
        entries = entries[0]
    if len(entries) != size:
        wanted = "1 number" if size == 1 else f"{size} numbers"
        raise WireError("bad_message", f"{name} must hold {wanted}, not {len(entries)}")
    return [_number(name, entry) for entry in entries]


def plant_name(value: Any, code: str = "bad_settings") -> str:
    """The name of a plant: any short text."""
    if not isinstance(value, str) or not 0 < len(value) <= MAX_NAME_CHARACTERS:
        raise WireError(
            code,
            f"plant must be a name of 1 to {MAX_NAME_CHARACTERS} characters, not {shown(value)}",
        )
    try:
        value.encode()
    except UnicodeEncodeError:
        raise WireError(code, "plant must be valid Unicode text") from None
    return value


def _number(name: str, value: Any) -> float:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if value is None:
        return math.nan
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise WireError("bad_message", f"{name} must hold numbers, not {shown(value)}")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
