"""Units as people write them, after a number or within a column's name."""

import re

from ofuctl.identify.logs.cells import UNIT

_SPELLED = (
    r"(?:milli|micro)?(?:seconds?|volts?|amps?|amperes?|watts?)|percent|pct|celsius|kelvin|counts"
    r"|deg(?:rees?)?(?: ?[CF])?|Â?[°*o] ?[CF]|%RH|ppm|lux|m?L(?:/(?:s|min|h))?"
    r"|[mck]?m/(?:s\^?2|s|h)|[kmμ]?(?:ohms?|Ω|Wh|Ah)|[kmμu](?:N|T|g|J)|°/s|deg/s"
)
KNOWN_UNIT = re.compile(rf"{_SPELLED}|{UNIT}", re.IGNORECASE)

_BRACKETED = re.compile(r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})")
# "Channel A" and "phase_C" name no unit, so a single letter needs a slash, a comma or "in".
_APPENDED = re.compile(r"(.+?)(?:\s*[/,]\s*|\sin\s|[_ ](?=\S\S|[V%]))(\S+)")


def name_and_unit(label: str) -> tuple[str, str]:
    """'Temp (°C)' gives 'Temp' and '°C'. The unit is empty where none is plain to see."""
    if match := _BRACKETED.fullmatch(label):
        name, unit = match[1], match[match.lastindex or 0].strip()
        # A circuit simulator's V(out) is all name.
        if name not in ("V", "I") or KNOWN_UNIT.fullmatch(unit):
            return name, unit.strip("-")
    match = _APPENDED.fullmatch(label)
    # In "temp_min" it is the least, and no minute.
    if match and KNOWN_UNIT.fullmatch(match[2]) and match[2].lower() != "min":
        return match[1], match[2]
    return label, ""


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if name and unit and name_and_unit(name)[1] != unit else name
