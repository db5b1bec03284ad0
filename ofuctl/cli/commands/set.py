"""`ofuctl set`"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.cli.operating import Plant, operator_at, print_reply
from ofuctl.output import JsonFlag
from protocol.errors import InputError
from protocol.files import toml_value
from protocol.messages import DEFAULT_ENDPOINT

_OPTIONS = ("x_ref", "release", "manual", "auto", "freeze", "learn", "forget", "profile")
_X_REF_SLIPS = ("xref", "setpoint", "set_point")


def _flag(name: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(name, help=text)


def _values(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="V[,V...]", help=text)


def command(
    plant: Plant,
    settings: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=VALUE]...",
            help="Weights, scales or limits. NAME= alone takes an earlier change back.",
        ),
    ] = None,
    x_ref: Annotated[str | None, _values("A set-point in place of the rig's.")] = None,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Follow a CSV or TOML table of times and set-points."),
    ] = None,
    release: Annotated[bool, _flag("--release", "Go back to the rig's set-point.")] = False,
    manual: Annotated[str | None, _values("The input, by hand; `hold` keeps it as it is.")] = None,
    auto: Annotated[bool, _flag("--auto", "Go back to automatic control.")] = False,
    freeze: Annotated[bool, _flag("--freeze", "Stop learning.")] = False,
    learn: Annotated[bool, _flag("--learn", "Go on learning.")] = False,
    forget: Annotated[bool, _flag("--forget", "Start learning afresh.")] = False,
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Change a running plant's set-point, input, learning or settings.

    \b
    ofuctl set oven --x-ref 60
    ofuctl set oven --manual 25
    ofuctl set oven --auto u_max=80
    """
    wishes = (settings, x_ref, profile, release, manual, auto, freeze, learn, forget)
    if all(wish in (None, False, []) for wish in wishes):
        options = ", ".join(map(_as_option, _OPTIONS))
        raise InputError(f"nothing to set; give NAME=VALUE or one of {options}")
    reply = operator_at(connect, server_key, client_key, "set").set(
        plant,
        x_ref=_numbers("--x-ref", x_ref),
        profile=profile,
        release=release,
        manual=True if manual == "hold" else _numbers("--manual", manual),
        auto=auto,
        freeze=freeze,
        learn=learn,
        forget=forget,
        **_assignments(settings or []),
    )
    print_reply(reply, f"{plant}: {reply['done']}", as_json)


def _as_option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.replace("\u2212", "-").strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"{option} takes numbers, such as 40 or 40,25.5, not {text!r}") from None


def _assignments(words: list[str]) -> dict[str, Any]:
    values = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        name = name.replace("-", "_")
        if (option := "x_ref" if name in _X_REF_SLIPS else name) in _OPTIONS:
            raise InputError(f"{name} is not a setting; give it as {_as_option(option)}")
        if name in ("plant", "self"):
            raise InputError(f"{name} is not a setting")
        if not (name and equals):
            raise InputError(
                f"{word!r} is not NAME=VALUE, such as u_max=80 or u_max=80,50; "
                "a set-point goes after --x-ref"
            )
        if name in values:
            raise InputError(f"{name} is given twice")
        values[name] = _value(text, is_label=name.endswith(("_names", "_units"))) if text else None
    return values


def _value(text: str, is_label: bool) -> Any:
    if text[0] in "[\"'":
        return toml_value(text)
    parts = [part.strip() if is_label else _entry(part.strip()) for part in text.split(",")]
    return parts if len(parts) > 1 else parts[0]


def _entry(text: str) -> Any:
    value = toml_value(text)
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value
