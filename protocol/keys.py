"""Internal: CURVE key files, in the certificate format of ZeroMQ."""

import os
from pathlib import Path

import zmq

from protocol.errors import InputError
from protocol.platform import BINARY

KeyPath = str | Path | None

_KEY_CHARACTERS = 40


def read_public_key(path: str | Path) -> bytes:
    """The public key in NAME.key or NAME.key_secret, as Z85 text."""
    return _read(path)[0]


def read_key_pair(path: str | Path) -> tuple[bytes, bytes]:
    """The public and the private key in NAME.key_secret, as Z85 text."""
    public, secret = _read(path)
    if secret is None:
        raise InputError(f"{path} holds no private key; give the .key_secret file")
    return public, secret


def client_options(server_key: KeyPath, client_key: KeyPath) -> dict[int, bytes]:
    """The socket options of a CURVE client; none without keys."""
    if server_key is None and client_key is None:
        return {}
    if server_key is None or client_key is None:
        raise InputError("encryption needs both the server key and the client key")
    public, secret = read_key_pair(client_key)
    return {
        zmq.CURVE_SERVERKEY: read_public_key(server_key),
        zmq.CURVE_PUBLICKEY: public,
        zmq.CURVE_SECRETKEY: secret,
    }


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
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, mode), "wb") as file:
        file.write(text.encode())


def _read(path: str | Path) -> tuple[bytes, bytes | None]:
    # Imported here because it loads asyncio, which a rig without keys can do without.
    from zmq.auth import load_certificate
    from zmq.utils import z85

    try:
        public, secret = load_certificate(Path(path).expanduser())
    except OSError as error:
        raise InputError(f"cannot read the key {path}: {error.strerror or 'not found'}") from None
    except ValueError:
        raise InputError(f"{path} is not a key file; make one with `ofuctl keygen`") from None
    for key in (public, secret or public):
        if len(key) != _KEY_CHARACTERS or not set(key) <= set(z85.Z85CHARS):
            raise InputError(f"the key in {path} is damaged")
    return public, secret
