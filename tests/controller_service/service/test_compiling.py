"""What rigs and operators hear while the first compile runs."""

import json
import subprocess
import sys

import pytest

from protocol import Link
from protocol.client import request
from protocol.errors import RunError
from tests.support.wire import RawRig

# The real service, whose compile lasts until a line comes.
SLOW_START = """
import sys
from controller_service.service import run
from controller_service.service.config import Config

def warm_up(announce, load=run.warm_up):
    announce("compiling")
    print(flush=True)
    sys.stdin.readline()
    load()

run.warm_up = warm_up
run.serve(Config.load(None, {"bind": sys.argv[1]}), True)
"""


@pytest.fixture
def compiling(tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('ipc') / 's'}"
    command = [sys.executable, "-c", SLOW_START, endpoint]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield endpoint, process
        process.kill()


def test_all_are_told_and_then_served(compiling):
    endpoint, process = compiling
    hello = {"type": "hello", "version": 1, "n": 2, "m": 1}
    with Link(endpoint, "link", n=1, m=1, u_safe=3, timeout=0.5) as link, RawRig(endpoint) as raw:
        while not link.compiling:
            assert not link.wait(0.1)
        assert "compiling" in link.warning and link.error is None
        assert link.step([0.0]) == [3] and link.mode == "safe" and "compiling" in link.warning
        for message in ({"type": "status"}, {"type": "stop", "plant": "link"}):
            with pytest.raises(RunError, match="compiling"):
                request(endpoint, message, 30)

        # A rig that did not ask to be told gets no error in place of its welcome.
        for plant in ("once", "gone", "gone"):
            raw.send(hello | {"plant": plant, "session": plant})
        reply = raw.state(7, [0, 0], loop="L1")
        assert (reply["code"], reply["tick"], reply["loop"]) == ("unknown_loop", 7, "L1")
        assert raw.ask(b"junk")["code"] == "bad_message"
        assert "compiling" in raw.ask({"type": "status"})["warnings"][0]

        process.stdin.write(b"\n"), process.stdin.flush()
        assert json.loads(process.stdout.readline())["event"] == "ready"
        assert raw.receive()["type"] == "welcome"
        assert link.wait(30) and not link.compiling and link.warning is None
        assert {k["plant"] for k in raw.ask({"type": "status"})["loops"]} == {"once", "link"}
