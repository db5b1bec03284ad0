"""CURVE: making keys, and admitting only the clients on the allow-list."""

import os
from collections.abc import Callable
from pathlib import Path

import zmq

from controller_service.service.config import Options
from protocol.endpoints import is_local
from protocol.errors import InputError
from protocol.keys import read_key_pair, read_public_key

_DOMAIN = "ofuctl"


def write_keys(stem: Path) -> tuple[Path, Path, str]:
    """Make STEM.key and STEM.key_secret (mode 0600). Returns both paths and the public key."""
    if not stem.name or stem.is_dir():
        raise InputError(f"{stem} is a folder; name the key too, such as {stem / 'server'}")
    public_path, secret_path = (stem.with_name(stem.name + end) for end in (".key", ".key_secret"))
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; keys are never overwritten")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    body = f'metadata\ncurve\n    public-key = "{public}"\n'
    stem.parent.mkdir(parents=True, exist_ok=True)
    _create(secret_path, 0o600, f'# Private: keep it here.\n{body}    secret-key = "{secret}"\n')
    _create(public_path, 0o644, f"# Public: copy it to the other side.\n{body}")
    return public_path, secret_path, public


def _create(path: Path, mode: int, text: str) -> None:
    # The mode is set at creation, so the key is never readable by others, even for a moment.
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)


class Security:
    """The service's key and allow-list; without them, the rule that it stays on this machine."""

    def __init__(self, options: Options, on_denied: Callable[[str], None]) -> None:
        self._on_denied = on_denied
        self._pair = read_key_pair(options.key) if options.key else None
        self._allowed = _allow_list(options.allow) if options.allow else set()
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
        if key not in self._allowed:
            self._on_denied(key.decode())
        return key in self._allowed


def _allow_list(path: Path) -> set[bytes]:
    files = sorted(path.glob("*.key")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no *.key file, so no client could connect")
    return {read_public_key(file) for file in files}
