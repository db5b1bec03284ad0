"""A rig in Python. Replace `Tank` with your hardware.

    python examples/python/rig.py [ENDPOINT]

Link throws late replies away, stands in for an absent controller, and reconnects.
"""

import signal
import sys
from contextlib import suppress

from protocol import Link
from protocol.clock import TickClock

DT = 0.05
# Ctrl-C, kill, a closed terminal, Ctrl-\ and Ctrl-Z all end the run through `finally`.
NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP")
SIGNALS = [getattr(signal, name) for name in NAMES if hasattr(signal, name)]


class Tank:
    level = 0.0

    def read(self) -> list[float]:
        return [self.level]

    def write(self, u: float) -> None:
        print(f"x {self.level:.3f} u {u:.3f}", flush=True)
        self.level = 0.9 * self.level + 0.2 * u


def stop(number: int, frame: object) -> None:
    # Only the first signal counts, so that a second cannot break into the write of u_safe.
    ignore_signals()
    raise KeyboardInterrupt


def ignore_signals() -> None:
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)


endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"
for number in SIGNALS:
    under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
    if not under_nohup:
        signal.signal(number, stop)
tank, clock = Tank(), TickClock(DT)

with Link(endpoint, plant="python-rig", n=1, m=1, dt=DT, u_min=-5, u_max=5, u_safe=0) as link:
    try:
        with suppress(KeyboardInterrupt):
            while not link.error:
                link.skip(clock.wait())
                u = link.step(tank.read(), x_ref=[2.0])
                tank.write(u[0])
    finally:
        ignore_signals()
        tank.write(link.u_safe[0])
    sys.exit(link.error)
