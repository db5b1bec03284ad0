"""A stand-in for a board with the example sketch, behind a pseudo-terminal (Linux and macOS).

    python examples/bridge/pretend_rig.py ./port

The rig is a heater and a sensor that lags it. It rests at 20, and gains 0.7 per percent of heat.
Until the first U line, an on-off thermostat of its own keeps it between 28 and 36.
"""

import os
import random
import select
import signal
import sys
import time
import tty
from contextlib import suppress
from functools import reduce
from operator import xor
from pathlib import Path

WATCHDOG_S = 0.5


def signed(text: str) -> str:
    return f"{text}*{reduce(xor, text.encode(), 0):02X}"


def serve(port: int) -> None:
    heater = sensor = 20.0
    u, partial = 0.0, ""
    now, commanded = time.monotonic(), None
    while True:
        ready = select.select([port], [], [], 0.005)[0]
        step = min(time.monotonic() - now, 0.1)
        now = time.monotonic()
        heater += (20 + 0.7 * u - heater) * step / 1.5
        sensor += (heater - sensor) * step / 0.2
        if commanded is None:
            u = 50.0 if sensor < 28 else 0.0 if sensor > 36 else u
        elif now - commanded > WATCHDOG_S:
            u = 0.0
        if ready:
            *lines, partial = (partial + os.read(port, 4096).decode(errors="replace")).split("\n")
            for line in lines:
                if line.startswith("?"):
                    cells = [*line[1:].split(), f"{random.gauss(sensor, 0.02):.3f}", f"{u:.3f}"]
                    os.write(port, f"{signed(','.join(cells))}\r\n".encode())
                elif line.startswith("U") and line == signed(line[:-3]):
                    with suppress(ValueError):
                        u, commanded = min(100, max(0, float(line[1:-3]))), now


if __name__ == "__main__":
    if len(sys.argv) != 2 or os.path.lexists(sys.argv[1]):
        sys.exit("usage: pretend_rig.py PORT, where PORT is a path that does not exist yet")
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    link = Path(sys.argv[1])
    link.symlink_to(os.ttyname(theirs))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            print(f'Ready. Set port = "{link}" under [serial].', flush=True)
            serve(ours)
    finally:
        link.unlink()
