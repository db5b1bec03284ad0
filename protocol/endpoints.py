"""Where the service may listen, and binding there without disturbing anything else."""

import errno
import ipaddress
import socket
from pathlib import Path

import zmq

from protocol.errors import InputError, RunError

# The address family of ipc:// endpoints, where the system has one.
UNIX_SOCKETS: int | None = getattr(socket, "AF_UNIX", None)
_WILDCARDS = ("*", "0.0.0.0", "[::]")


def split_address(address: str) -> tuple[str, int]:
    """The host and port of HOST:PORT, where the port 0 or * asks for any free one."""
    host, _, port = address.rpartition(":")
    if not host or not (port == "*" or (port.isdecimal() and int(port) < 65536)):
        raise InputError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:5555")
    return "127.0.0.1" if host == "localhost" else host, 0 if port == "*" else int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "lo"


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach `endpoint`. Raises InputError if it is no endpoint."""
    transport, _, address = endpoint.partition("://")
    if transport not in ("tcp", "ipc") or not address:
        raise InputError(f"{endpoint!r} is not an endpoint: use tcp://HOST:PORT or ipc://PATH")
    if transport == "ipc" and UNIX_SOCKETS is None:
        raise InputError(f"this system has no ipc://; in place of {endpoint}, use tcp://HOST:PORT")
    return transport == "ipc" or is_loopback(split_address(address)[0])


def beside(endpoint: str) -> str:
    """The default place of the telemetry socket: a free port of the same host, or a sibling."""
    if endpoint.startswith("ipc://"):
        return endpoint + ".telemetry"
    return endpoint.rpartition(":")[0] + ":0"


def as_seen_from(control: str, announced: str) -> str:
    """The `announced` endpoint for a client that reached the service at `control`."""
    host, _, port = announced.removeprefix("tcp://").rpartition(":")
    if host not in _WILDCARDS:
        return announced
    reached = control.rpartition(":")[0] if control.startswith("tcp://") else "tcp://127.0.0.1"
    return f"{reached}:{port}"


def bind(listener: zmq.Socket, endpoint: str) -> str:
    """Bind, and return the endpoint with its real port or full path."""
    transport, _, address = endpoint.partition("://")
    if transport == "tcp":
        host, port = split_address(address)
        listener.ipv6 = host.startswith("[")
        address = f"{host}:{port or '*'}"
    elif address[0] not in "@*":
        _refuse_occupied(Path(address))
        if len(bytes(Path(address).absolute())) <= zmq.IPC_PATH_MAX_LEN:
            address = str(Path(address).absolute())
    try:
        listener.bind(f"{transport}://{address}")
    except zmq.ZMQError as error:
        kind = RunError if error.errno == errno.EADDRINUSE else InputError
        raise kind(f"cannot listen at {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    return listener.get_string(zmq.LAST_ENDPOINT)


def _refuse_occupied(path: Path) -> None:
    """ZeroMQ deletes whatever is at an ipc path, be it a file or a running service's socket."""
    if UNIX_SOCKETS is None or not path.exists():
        return
    if not path.is_socket():
        raise InputError(f"cannot listen at ipc://{path}: that is a file or folder, not a socket")
    with socket.socket(UNIX_SOCKETS) as probe:
        probe.settimeout(1)
        if probe.connect_ex(str(path)) == 0:
            raise RunError(f"cannot listen at ipc://{path}: Address already in use")
