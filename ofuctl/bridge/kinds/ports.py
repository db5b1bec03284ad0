"""Opening and closing ports, and saying why one failed."""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ofuctl.bridge.connection import Disconnected
from protocol.extras import import_extra
from protocol.runner.plant import PlantFault

_BUSY = "the port is busy; another program has it open"
_ADVICE: dict[int | None, str] = {
    errno.ENOENT: "there is no such port; check its name, and that it is plugged in",
    errno.EACCES: "on Linux, the user must be in the port's group, usually dialout",
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
    errno.ENOTTY: "that is not a serial port",
    errno.ECONNREFUSED: "nothing listens there; check the port number, and that the device is up",
}
_ADVICE_BY_NAME = {"FileNotFoundError(": _ADVICE[errno.ENOENT], "PermissionError(": _BUSY}


@contextmanager
def port_errors() -> Iterator[None]:
    """An unplugged port raises OSError, or termios' own error, which is none."""
    try:
        yield
    except PlantFault:
        raise
    except Exception as error:
        if not _from_the_system(error):
            raise
        raise Disconnected(str(error.args[-1] if error.args else error)) from None


def open_port(name: str, failure: str, extra: str, timeout: float, **options: Any) -> Any:
    """A pyserial port that is ours alone. Raises Disconnected, with `failure` and the cause.

    A read waits for a tenth of `timeout`, so that its caller can keep a deadline of its own.
    """
    serial = import_extra("serial", extra)
    # pyserial refuses a write time-out for RFC 2217, whose socket has one already.
    write_timeout = None if is_rfc2217(name) else timeout
    try:
        return serial.serial_for_url(
            name, timeout=timeout / 10, write_timeout=write_timeout, exclusive=True, **options
        )
    except Exception as error:  # noqa: BLE001  (each kind of URL has errors of its own)
        raise Disconnected(f"{failure} {name}: {cause_of(error)}") from None


def is_rfc2217(name: str) -> bool:
    return name.lower().startswith("rfc2217://")


def receive(port: Any, wait: bool, most: int) -> bytes:
    """What has arrived, up to about `most` bytes; with `wait`, after a brief wait for a byte."""
    data = bytearray(port.read(1) if wait else b"")
    # A network port reports one byte at a time.
    while len(data) < most and (waiting := port.in_waiting):
        data += port.read(waiting)
    return bytes(data)


def close_port(port: Any) -> None:
    with port_errors():
        try:
            # Closing waits for unsent bytes, and an old command must not arrive later.
            if getattr(port, "out_waiting", 0):
                port.reset_output_buffer()
            # A network port counts no unsent bytes.
            if connection := getattr(port, "_socket", None):
                drop_unsent(connection)
        finally:
            port.close()


def drop_unsent(connection: Any) -> None:
    """When the socket closes; else the system would go on trying to deliver its old commands."""
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def cause_of(error: BaseException) -> str:
    """The system's own reason, which pyserial wraps in errors of its own, and what to do."""
    while error.__context__ and _from_the_system(error.__context__):
        error = error.__context__
    match error.args:
        case (int(number), str(reason)):
            reason = os.strerror(number) if number == errno.ECONNREFUSED else reason
            return f"{reason} ({_ADVICE[number]})" if number in _ADVICE else reason
    # On Windows, pyserial gives the system's error only as text.
    return next(
        (f"{error} ({advice})" for name, advice in _ADVICE_BY_NAME.items() if name in str(error)),
        str(error),
    )


def _from_the_system(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__ == "termios"
