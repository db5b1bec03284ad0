"""A status reply as lines for a terminal: first what the plants are doing, then the details.

An older service tells of no signals, names, orders or margins, so each of those keys is optional.
"""

import re
import unicodedata
from itertools import zip_longest

from ofuctl.output import printable
from protocol import health
from protocol.actions import standing
from protocol.messages import Message
from protocol.quantities import quantity

COLUMNS = 80
_HEADER = ("plant", "reading", "set-point", "input", "mode", "alarms")
_COUNTS = {"ticks": "tick", "misses": "miss", "drops": "drop", "changes": "change"}
_PHASES = {
    "hold": "holding the input",
    "probe": "probing the plant",
    "control": "controlling",
    "recover": "recovering",
}
# A time stays on one line with its unit.
_BETWEEN_WORDS = re.compile(r" (?!(?:s|µs|Hz|ticks)\b)")
_GAP, _INDENT, _DIGITS = "  ", "  ", 5


def describe(status: Message, endpoint: str, width: int = COLUMNS) -> list[str]:
    loops = status["loops"]
    lines = _overview(loops, width)
    notes = [f"{loop['plant']}: {text}" for loop in loops for text in health.concerns(loop)]
    notes += [f"{k}: {health.left_tripped(trip)}" for k, trip in health.trips_away(status).items()]
    texts = [f"warning: {note}" for note in notes + status["warnings"]]
    for loop in loops:
        if orders := standing(loop.get("operator"), loop):
            texts.append(f"operator: {loop['plant']}: {orders}")
    for plant, orders in status.get("orders_away", {}).items():
        texts.append(f"operator: {plant}, which is away: {standing(orders)}")
    lines += [""] * bool(lines and texts) + [k for text in texts for k in wrapped(text, width)]
    for loop in loops:
        lines += ["", *wrapped(_figures(loop), width)]
        learned = loop.get("learned") or ["nothing learned yet"] * ("learned" in loop)
        lines += [k for text in _law(loop) + learned for k in wrapped(text, width, _INDENT)]
    service = (
        f"{endpoint}: {len(loops)} loop{'' if len(loops) == 1 else 's'}, "
        f"{status['load']:.0%} of a core, up for {status['uptime']:.0f} s"
    )
    return lines + [""] * bool(lines) + wrapped(service, width)


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Broken between words. Only a word that is longer than a whole line is cut."""
    lines = [indent]
    for word in _BETWEEN_WORDS.split(printable(text)):
        if lines[-1].strip():
            fits = _width(f"{lines[-1]} {word}") <= width
            lines[-1:] = [f"{lines[-1]} "] if fits else [lines[-1], indent + _INDENT]
        for letter in word:
            if _width(lines[-1] + letter) > width:
                lines.append(indent + _INDENT)
            lines[-1] += letter
    return lines


def _overview(loops: list[Message], width: int) -> list[str]:
    """One table. Where names are too long for that, a paragraph for each loop."""
    if not loops:
        return []
    columns = [_columns(loop) for loop in loops]
    rows = [_HEADER, *(row for each in columns for row in zip_longest(*each, fillvalue=""))]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    if sum(widths) + len(_GAP) * (len(widths) - 1) <= width:
        return [_GAP.join(map(_padded, row, widths)).rstrip() for row in rows]
    lines = []
    for [plant], readings, set_points, inputs, [mode], alarms in columns:
        lines += wrapped(f"{plant}: mode {mode}, alarms {' '.join(alarms)}", width)
        pairs = zip(readings, set_points, strict=True)
        texts = [f"reading {reading}, set-point {set_point}" for reading, set_point in pairs]
        for text in texts + [f"input {each}" for each in inputs]:
            lines += wrapped(text, width, _INDENT)
    return lines


def _columns(loop: Message) -> list[list[str]]:
    cells = (
        [loop["plant"]],
        _signals(loop, "x", "x"),
        _signals(loop, "x_ref", "x", named=False),
        _signals(loop, "u", "u"),
        [health.mode_of(loop)],
        loop.get("alarms") or ["-"],
    )
    return [list(map(printable, column)) for column in cells]


def _signals(loop: Message, key: str, letter: str, named: bool = True) -> list[str]:
    if f"{letter}_names" not in loop:
        return ["-"]
    names, units, values = loop[f"{letter}_names"], loop[f"{letter}_units"], loop[key]
    texts = [quantity(v, unit, _DIGITS) for v, unit in zip(values or (), units, strict=False)]
    texts = texts or ["-"] * len(names)
    if key == "x_ref":
        texts = ["free" if free else k for k, free in zip(texts, loop["x_free"], strict=True)]
    if not named or names == [f"{letter}1"]:
        return texts
    return [f"{name} {text}" for name, text in zip(names, texts, strict=True)]


def _figures(loop: Message) -> str:
    rate = f"at {1 / loop['dt']:g} Hz" if loop["dt"] else "in lockstep"
    parts = [f"{loop['plant']}: {loop['n']}×{loop['m']} {loop['method']} {rate}"]
    parts += [f"{loop[k]} {one if loop[k] == 1 else k}" for k, one in _COUNTS.items()]
    parts += [f"p99 {loop['latency_p99_us']:.0f} µs"] if loop["ticks"] else []
    return ", ".join([*parts, f"idle {loop['idle']:.0f} s"])


def _law(loop: Message) -> list[str]:
    if "ready" not in loop:
        return []
    phase = _PHASES.get(loop["phase"], loop["phase"])
    texts = [", ".join(filter(None, (phase, "ready" if loop["ready"] else "not ready")))]
    if margins := loop["margins"]:
        time = " s" if loop["dt"] else " ticks"
        units = {"gain": "", "phase": "°", "delay": time, "peak_sensitivity": ""}
        figures = (
            f"{name.replace('_', ' ')} "
            + ("unlimited" if margins[name] is None else f"{float(f'{margins[name]:.3g}'):g}{unit}")
            for name, unit in units.items()
        )
        texts.append(f"margins: {', '.join(figures)}")
        if not margins["kept"]:
            why = "the plant or its model does not allow it, so the law keeps the best it can"
            why = why if loop["method"] == "auto" else "only the method auto aims for it"
            texts.append(f"max_sensitivity is not kept: {why}")
    return texts


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _width(text: str) -> int:
    """The columns that `text` takes. Chinese and Japanese letters take two each."""
    if text.isascii():
        return len(text)
    shown = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in shown)
