"""CURVE: admitting only the clients on the allow-lists, each to its own part."""

from collections.abc import Callable
from pathlib import Path

import zmq

from controller_service.service.config import Options
from protocol.endpoints import is_local
from protocol.errors import InputError
from protocol.keys import read_key_pair, read_public_key
from protocol.messages import WireError

_DOMAIN = "ofuctl"
_FOR_RIGS, _FOR_OPERATORS = ("hello", "state", "bye"), ("set", "stop", "reset")


class Security:
    """The service's key and allow-list; without them, the rule that it stays on this machine."""

    def __init__(self, options: Options, on_denied: Callable[[str], None]) -> None:
        self._on_denied = on_denied
        self._pair = read_key_pair(options.key) if options.key else None
        self._rigs, self._operators = _allow_list(options.allow), _allow_list(options.operators)
        self.has_operators = bool(self._operators)
        for endpoint in (options.bind, options.telemetry or options.bind):
            if not (is_local(endpoint) or self._pair or options.insecure):
                raise InputError(
                    f"anyone on the network could drive your plants through {endpoint}; "
                    "give --key and --allow (see `ofuctl keygen`), or else --insecure"
                )

    def start(self, context: zmq.Context) -> Callable[[], None]:
        """Begin checking the clients of the sockets of `context`. Returns how to stop."""
        if self._pair is None:
            return lambda: None
        # Imported here because it loads asyncio.
        from zmq.auth.thread import ThreadAuthenticator

        authenticator = ThreadAuthenticator(context)
        authenticator.configure_curve_callback(_DOMAIN, self)
        authenticator.start()
        return authenticator.stop

    def protect(self, listener: zmq.Socket) -> None:
        """Call before binding."""
        if self._pair is not None:
            listener.curve_publickey, listener.curve_secretkey = self._pair
            listener.curve_server = True
            listener.zap_domain = _DOMAIN.encode()

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by the authenticator about each client that connects."""
        if self.name_of(key.decode()) is None:
            self._on_denied(key.decode())
            return False
        return True

    def name_of(self, key: str | None) -> str | None:
        """That of the file which holds this public key."""
        return self._operators.get(key) or self._rigs.get(key)

    def check(self, kind: object, key: str | None) -> None:
        """Where operators have keys of their own, refuse a message that is the other side's."""
        if kind in _FOR_RIGS and key not in self._rigs:
            raise WireError("forbidden", f"the key {self.name_of(key)!r} is not a rig's")
        if kind in _FOR_OPERATORS and key not in self._operators:
            raise WireError(
                "forbidden", f"{kind} needs an operator's key, and {self.name_of(key)!r} is a rig's"
            )


def _allow_list(path: Path | None) -> dict[str | None, str]:
    """The name of each public key."""
    if path is None:
        return {}
    files = sorted(path.glob("*.key")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no *.key file, so no client could connect")
    return {read_public_key(file).decode(): file.stem for file in files}
