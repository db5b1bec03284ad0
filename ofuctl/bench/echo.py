"""The floor of a round trip: a server that decodes a state and encodes a reply, and no more.

Run as `python echo.py ENDPOINT`; it prints the endpoint that it bound.
"""

import signal
import sys

import msgpack
import zmq


def main(endpoint: str) -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(endpoint)
    print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    more = int(zmq.SNDMORE)
    while True:
        peer = socket.recv()
        request = msgpack.unpackb(socket.recv())
        reply = {"type": "control", "tick": request.get("tick"), "u": [0.0], "mode": "normal"}
        socket.send(peer, more)
        socket.send(msgpack.packb(reply))


if __name__ == "__main__":
    # Ctrl-C reaches this process too; the benchmark ends it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    main(sys.argv[1])
