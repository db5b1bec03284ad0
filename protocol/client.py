"""Internal: one request of an operator to a controller."""

from contextlib import closing

from protocol.channel import SocketChannel
from protocol.codec import decode, encode
from protocol.errors import RunError
from protocol.keys import KeyPath
from protocol.messages import COMPILING, Message, WireError
from protocol.platform import monotonic


def request(
    endpoint: str,
    message: Message,
    timeout: float = 3.0,
    server_key: KeyPath = None,
    client_key: KeyPath = None,
) -> Message:
    """The reply to `message`. Raises WireError if it is refused, RunError if nobody serves."""
    deadline = monotonic() + timeout
    with closing(SocketChannel(endpoint, server_key, client_key)) as channel:
        sent = channel.wait_connected(deadline) and channel.send(encode(message))
        frame = channel.receive(deadline) if sent else None
    if frame is None:
        raise no_answer(endpoint, timeout)
    try:
        reply, _ = decode(frame)
    except WireError:
        raise RunError(f"what answers at {endpoint} is not an ofuctl controller") from None
    if reply.get("compiling") is True:
        raise RunError(f"at {endpoint}, {COMPILING}")
    if reply.get("type") == "error":
        raise WireError(str(reply.get("code")), str(reply.get("message")))
    return reply


def no_answer(endpoint: str, timeout: float) -> RunError:
    return RunError(
        f"no controller answered at {endpoint} within {timeout:g} s; "
        "is `ofuctl serve` running there, and if it uses keys, does it allow yours?"
    )
