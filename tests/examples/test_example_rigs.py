"""Each example rig against the real service, through a relay that makes trouble."""

import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import zmq

from protocol import Link
from protocol.codec import decode, encode
from tests.support.waiting import wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"
# No controller would send exactly this, so it shows if a stale reply is ever applied.
STALE_U = 4.321


def output_of(*command):
    """What a tool prints, or None if it is absent or fails."""
    if not shutil.which(command[0]):
        return None
    done = subprocess.run(command, capture_output=True, text=True)
    return None if done.returncode else done.stdout


@pytest.fixture(scope="module", params=["python", "c", "matlab"])
def example(request, tmp_path_factory):
    """The plant's name, and the command line for an endpoint."""
    name = f"{request.param}-rig"
    if request.param == "python":
        return name, lambda endpoint: [sys.executable, EXAMPLES / "python" / "rig.py", endpoint]
    if request.param == "c":
        flags = output_of("pkg-config", "--cflags", "--libs", "libzmq", "msgpack")
        if flags is None or not shutil.which("cc"):
            pytest.skip("needs a C compiler, pkg-config, libzmq3-dev and libmsgpack-dev")
        program = tmp_path_factory.mktemp("c") / "rig"
        build = ["cc", "-std=c11", "-Wall", "-Werror", EXAMPLES / "c" / "rig.c", "-o", program]
        subprocess.run([*build, *flags.split(), "-lm"], check=True)
        return name, lambda endpoint: [program, endpoint]
    octave = ["octave-cli", "--norc", "--no-history", "--path", str(EXAMPLES / "matlab"), "--eval"]
    if output_of(*octave, "pkg load zeromq") is None:
        pytest.skip("needs octave and octave-zeromq")
    return name, lambda endpoint: [*octave, f"rig('{endpoint}')"]


class Relay(threading.Thread):
    """`trouble` is None, "late" (each reply waits for the next state), "silent" or "forget"."""

    def __init__(self, endpoint):
        super().__init__()
        self.trouble, self.running, self.welcomes, self.late = None, True, 0, 0
        self._zmq = zmq.Context()
        self._rig, self._service = map(self._zmq.socket, (zmq.ROUTER, zmq.DEALER))
        self.endpoint = f"tcp://127.0.0.1:{self._rig.bind_to_random_port('tcp://127.0.0.1')}"
        self._service.connect(endpoint)
        self._held = []

    def run(self):
        while self.running:
            for socket in zmq.select([self._rig, self._service], [], [], 0.02)[0]:
                self._request() if socket is self._rig else self._reply()
        self._zmq.destroy(linger=0)

    def close(self):
        self.running = False
        self.join()

    def _request(self):
        self._peer, frame = self._rig.recv_multipart()
        message, as_json = decode(frame)
        while self._held:
            self._rig.send_multipart([self._peer, self._held.pop()])
            self.late += 1
        if self.trouble == "forget" and message["type"] == "state":
            self._service.send(encode({"type": "bye", "loop": message["loop"]}, as_json))
            self.trouble = None
        elif self.trouble != "silent":
            self._service.send(frame)

    def _reply(self):
        frame = self._service.recv()
        message, as_json = decode(frame)
        self.welcomes += message["type"] == "welcome"
        if self.trouble == "late" and message["type"] == "control":
            self._held.append(encode(message | {"u": [STALE_U]}, as_json))
        elif message["type"] != "bye":
            self._rig.send_multipart([self._peer, frame])


class Rig(subprocess.Popen):
    def __init__(self, command, log):
        self._log = log
        with log.open("wb") as file:
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=file, cwd=log.parent)

    def ticks(self):
        """(x, u) of each whole line printed so far."""
        lines = [line.split() for line in self._log.read_text().split("\n")[:-1]]
        return [(float(line[1]), float(line[3])) for line in lines if line]

    def holds(self, wanted):
        start = len(self.ticks())

        def held():
            assert self.poll() is None
            recent = self.ticks()[start:][-5:]
            return len(recent) == 5 and all(wanted(x, u) for x, u in recent)

        wait_until(held)


def at_set_point(x, u):
    return abs(x - 2) < 0.3 and u != 0


@pytest.fixture
def relay(service):
    relay = Relay(service.endpoint)
    relay.start()
    yield relay
    relay.close()


@pytest.fixture
def rig(example, relay, tmp_path):
    with Rig(example[1](relay.endpoint), tmp_path / "ticks") as rig:
        yield rig
        rig.kill()


def test_time_outs_stale_replies_and_a_forgotten_loop(example, rig, relay):
    rig.holds(at_set_point)

    relay.trouble = "late"
    wait_until(lambda: relay.late >= 3)
    relay.trouble = "silent"
    # Link carries on with the controller's law; the others have only u_safe.
    rig.holds(at_set_point if example[0] == "python-rig" else lambda x, u: u == 0)
    relay.trouble = None
    rig.holds(at_set_point)

    welcomes, relay.trouble = relay.welcomes, "forget"
    wait_until(lambda: relay.welcomes > welcomes)
    rig.holds(at_set_point)

    # The way out must not wait for a controller that has gone.
    relay.close()
    rig.holds(lambda x, u: True)
    rig.send_signal(signal.SIGINT)
    rig.wait(30)
    inputs = [u for _, u in rig.ticks()]
    assert inputs[-1] == 0
    assert STALE_U not in inputs
    assert max(map(abs, inputs)) <= 5


def test_a_superseded_rig_stops_at_u_safe(example, rig, service):
    rig.holds(lambda x, u: u != 0)
    with Link(service.endpoint, example[0], n=1, m=1) as rival:
        rival.wait(30)
        assert rig.wait(60) == 1
    assert rig.ticks()[-1][1] == 0


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGQUIT])
def test_a_closed_terminal_or_ctrl_backslash_ends_at_u_safe(rig, ending):
    wait_until(lambda: any(u for _, u in rig.ticks()[-1:]))
    rig.send_signal(ending)
    rig.wait(30)
    assert rig.ticks()[-1][1] == 0


def test_an_error_in_the_python_rig_ends_at_u_safe(service, tmp_path):
    source = (EXAMPLES / "python" / "rig.py").read_text()
    broken = source.replace("return [self.level]", "assert self.level < 1; return [self.level]")
    with Rig([sys.executable, "-c", broken, service.endpoint], tmp_path / "ticks") as rig:
        try:
            assert rig.wait(60) == 1
        finally:
            rig.kill()
    assert rig.ticks()[-2][1] != 0 == rig.ticks()[-1][1]
