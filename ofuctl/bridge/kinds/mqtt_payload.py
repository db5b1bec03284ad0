"""From an MQTT message to a number: bare, or in JSON. All that is wrong raises ValueError."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

_LONGEST_PAYLOAD = 65536
# No Unix time in seconds is this large, and none of this century in milliseconds is smaller.
_MILLISECONDS_FROM = 1e11


def number_in(payload: bytes, field: str | None, words: Sequence[str] = ()) -> float:
    """`words` stand for 0, 1 and so on."""
    entry = _entry(payload, field)
    for number, word in enumerate(words):
        if word.casefold() == str(entry).casefold():
            return number
    with suppress(ValueError, TypeError, OverflowError):
        # Python would read 1_0 as 10.
        if math.isfinite(value := float(entry)) and "_" not in str(entry):
            return value
    advice = "; say which with field" if str(entry).startswith("{") else ""
    raise ValueError(f"{str(entry)[:60]!r} is no number{advice}")


def age_of(payload: bytes, field: str) -> float:
    """Seconds since a Unix time in seconds or milliseconds, or one in ISO 8601."""
    entry = _entry(payload, field)
    try:
        if isinstance(entry, str):
            return time.time() - datetime.fromisoformat(entry).timestamp()
        return time.time() - (entry / 1e3 if entry > _MILLISECONDS_FROM else entry)
    except (ValueError, TypeError, OverflowError, OSError):
        raise ValueError(f"{str(entry)[:60]!r} is no time") from None


def _entry(payload: bytes, field: str | None) -> Any:
    """The payload as text, or what the dotted path `field` leads to in its JSON."""
    if len(payload) > _LONGEST_PAYLOAD:
        raise ValueError(f"a message of over {_LONGEST_PAYLOAD} bytes")
    text = payload.decode(errors="replace").strip()
    if field is None:
        return text
    try:
        entry = json.loads(text)
        for key in [field] if isinstance(entry, dict) and field in entry else field.split("."):
            entry = entry[int(key) if isinstance(entry, list) else key]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError(f"no JSON with the field {field}: {text[:60]!r}") from None
    return entry
