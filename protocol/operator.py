"""The operator's side of the wire: seeing and steering the plants of a running controller."""

import getpass
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from protocol import client
from protocol.errors import InputError, RunError
from protocol.keys import KeyPath
from protocol.messages import DEFAULT_ENDPOINT, Message, WireError
from protocol.profile_file import read_profile


class Operator:
    """Each call is one request, from any thread, and returns the controller's reply.

    A refusal raises InputError, and nothing has changed. If nobody answers within `timeout`
    seconds, RunError. `source` says in the log and the recording who acts; by default the user.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        server_key: KeyPath = None,
        client_key: KeyPath = None,
        timeout: float = 5.0,
        source: str | None = None,
    ) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._keys = {"server_key": server_key, "client_key": client_key}
        self._source = source or user_of("Python")

    def status(self) -> Message:
        """The service, and under `loops` each plant's reading, set-point, input and health."""
        return self._ask({"type": "status"})

    def set(
        self,
        plant: str,
        *,
        x_ref: ArrayLike | None = None,
        release: bool = False,
        manual: ArrayLike | bool | None = None,
        auto: bool = False,
        freeze: bool = False,
        learn: bool = False,
        forget: bool = False,
        profile: str | PathLike[str] | Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Message:
        """Do all of it from the plant's next tick on, or none of it.

        x_ref : (n,) replaces the rig's set-point, until `release`.
        profile : a CSV or TOML file, or {"time": (k,), "x_ref": (k, n)}, until `release`.
        manual : (m,) is the input, until `auto`. True holds the present one.
        freeze, learn, forget : stop learning; go on; start afresh.
        **settings : weights, scales or limits. None takes an earlier change back.
        """
        if isinstance(profile, str | PathLike):
            profile = read_profile(profile)
        do = {"x_ref": x_ref, "release": release, "manual": manual, "auto": auto}
        do |= {"freeze": freeze, "learn": learn, "forget": forget}
        parts = _plain(do | {"profile": profile, "settings": settings or None})
        given = {key: part for key, part in parts.items() if part is not None and part is not False}
        return self._act("set", plant, given)

    def stop(self, plant: str) -> Message:
        """Trip the plant: its input is `u_safe` until `reset`. It need not be connected."""
        return self._act("stop", plant, {})

    def reset(self, plant: str) -> Message:
        """Clear the plant's trip. Whatever else has been set still stands."""
        return self._act("reset", plant, {})

    def _act(self, kind: str, plant: str, parts: Message) -> Message:
        try:
            return self._ask({"type": kind, "plant": plant, "source": self._source} | parts)
        except WireError as error:
            if str(error).startswith("type must be"):
                raise RunError(
                    f"the controller runs an older release of ofuctl, which has no {kind}"
                ) from None
            raise

    def _ask(self, message: Message) -> Message:
        return client.request(self._endpoint, message, self._timeout, **self._keys)


def user_of(program: str) -> str:
    """Internal: a `source` that names the user and what they act through."""
    with suppress(OSError, KeyError, ImportError):
        return f"{getpass.getuser()} through {program}"
    return program


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, int) and abs(value) >= 2**63:
        raise InputError("a whole number must fit into 64 bits")
    if not isinstance(value, str | int | float | None):
        raise InputError(f"a value must be a number, text or a list, not {type(value).__name__}")
    return value
