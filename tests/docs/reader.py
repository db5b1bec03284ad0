"""Someone who follows a page: types its blocks in order, in a scratch folder.

The default endpoint leads to a service of the test's own, and any other address is refused.
Commands run in this process, which spares each the imports.
"""

import random
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import zmq
from mcap.writer import MCAP0_MAGIC
from typer.testing import CliRunner

from controller_service.service.config import Config
from ofuctl import Link, RunError
from ofuctl.bridge.config import load_bridge
from ofuctl.cli.main import build_app
from protocol.messages import DEFAULT_ENDPOINT
from tests.docs.commands import parse
from tests.docs.pages import ROOT
from tests.support.waiting import wait_until

#: These take minutes, or run until they are interrupted. Each has tests of its own.
LONG_COMMANDS = {"bench", "demo", "experiment", "watch"}
FILE_TOOLS = {"cat", "cp", "echo", "mkdir", "printf", "sed"}
PRETEND_RIG = "python examples/bridge/pretend_rig.py pretend-port &"
SHORT_RUNS = {
    "plant": ["--ticks", "20"],
    "bridge": ["--ticks", "60"],
    "linktest": ["--seconds", "1"],
}
_ENOUGH_ANSWERS = 5
_PATIENCE_S = 60


class _Interrupt(BaseException):
    """Stands for the Ctrl-C that ends an endless example."""


class Heater:
    def __init__(self):
        self._temperature, self._noise = 20.0, random.Random(0)

    def read(self):
        return [self._temperature + self._noise.gauss(0, 0.02)]

    def write(self, u):
        self._temperature += 0.05 * (20 + 0.7 * float(u[0]) - self._temperature)


class Reader:
    def __init__(self, service, start_service, monkeypatch):
        self._service, self._start_service = service, start_service
        self._recordings = None
        self._heater = Heater()
        self._names = {"read": self._read, "write": self._heater.write}
        self._answers = {}
        self._deadline = 0.0
        self._stack = ExitStack()
        shutil.copytree(ROOT / "examples", "examples")
        self._redirect(monkeypatch)
        self._count_answers(monkeypatch)

    def close(self):
        self._stack.close()

    def follow(self, block):
        if name := block.marks.get("file"):
            Path(name).write_text(block.text, encoding="utf-8")
        elif "no-run" not in block.marks and block.language in ("python", "sh"):
            self._provide_files(block.text)
            if block.language == "python":
                self._run_python(block)
            else:
                for line in block.lines:
                    self._run_line(line, "verdict" in block.marks)

    def _redirect(self, monkeypatch):
        connect = zmq.Socket.connect

        def redirected(socket, address):
            address = self._service.endpoint if address == DEFAULT_ENDPOINT else address
            ours = (self._service.endpoint, self._service.telemetry, "inproc://")
            assert address.startswith(ours), f"mark the block no-run: it connects to {address}"
            return connect(socket, address)

        monkeypatch.setattr(zmq.Socket, "connect", redirected)

    def _count_answers(self, monkeypatch):
        step = Link.step

        def counted(link, *arguments, **keywords):
            u = step(link, *arguments, **keywords)
            self._answers[link] = self._answers.get(link, 0) + link.answered
            return u

        monkeypatch.setattr(Link, "step", counted)

    def _provide_files(self, text):
        if "steps.csv" in text and not Path("steps.csv").exists():
            heater, rows = Heater(), ["Time (s),Temperature (C),Power (%)"]
            for second in range(400):
                power = (10, 60, 30, 80)[second // 50 % 4]
                rows.append(f"{second},{heater.read()[0]:.2f},{power}")
                heater.write([power])
            Path("steps.csv").write_text("\n".join(rows))
        if "run.mcap" in text and not Path("run.mcap").exists():
            if self._recordings is None:
                self._serve(["--record", "runs"])
            self._ofuctl(["plant", "hotend", "--ticks", "200"])
            shutil.copy(next(self._recordings.glob("hotend*.mcap")), "run.mcap")

    def _read(self):
        assert time.monotonic() < self._deadline, "the controller does not answer the example"
        if self._answers and min(self._answers.values()) >= _ENOUGH_ANSWERS:
            raise _Interrupt
        time.sleep(0.01)
        return self._heater.read()

    def _run_python(self, block):
        with self._oven("oven" in block.text and "Link(" not in block.text), suppress(_Interrupt):
            self._answers.clear()
            self._deadline = time.monotonic() + _PATIENCE_S
            exec(compile(block.text, block.where, "exec"), self._names)

    @contextmanager
    def _oven(self, wanted):
        """A running loop for an operator's command to act on."""
        with ExitStack() as stack:
            if wanted:
                settings = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_scale": 2}
                link = stack.enter_context(Link(plant="oven", timeout=_PATIENCE_S, **settings))
                link.wait(_PATIENCE_S)
                link.step([20.0], x_ref=[40.0])
            yield

    def _run_line(self, line, verdict):
        program, _, rest = line.removesuffix("&").partition(" ")
        if line == PRETEND_RIG:
            command = [sys.executable, *rest.split()]
            rig = self._stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            self._stack.callback(rig.terminate)
            assert rig.stdout.readline()
        elif program in FILE_TOOLS:
            subprocess.run(["sh", "-c", line], check=True)
        elif program == "ofuctl":
            expanded = subprocess.check_output(["sh", "-c", f"printf '%s\\0' {rest}"], text=True)
            self._run_command(expanded.split("\0")[:-1], verdict)

    def _run_command(self, words, verdict):
        name, *arguments = words
        if name == "serve":
            self._serve(arguments)
        elif name == "bridge" and not _is_pretend(parse(words)["config"]):
            return
        elif name not in LONG_COMMANDS:
            with self._oven("oven" in arguments):
                self._ofuctl(words + SHORT_RUNS.get(name, []), verdict)

    def _serve(self, arguments):
        """The page's later blocks talk to this service. It listens on free ports only."""
        if not arguments:
            return
        given = parse(["serve", *arguments])
        assert not given["bind"], "mark the block no-run: it names an address"
        file = Path(given["config"]) if given["config"] else None
        options = Config.load(file, {name: given[name] for name in ("record", "metrics")}).options
        free = ["--telemetry", "tcp://127.0.0.1:0"] + ["--metrics", "0"] * bool(options.metrics)
        self._service = self._start_service(*arguments, *free)
        self._recordings = options.record

    def _ofuctl(self, words, verdict=False):
        records = self._recordings and words[0] in SHORT_RUNS.keys() - {"linktest"}
        finished = self._finished_recordings() if records else 0
        result = CliRunner().invoke(build_app(), words)
        # A run that fails exits 1, as a crash would. Only the first can be a verdict.
        excused = verdict and result.exit_code == 1
        if not (excused and isinstance(result.exception, RunError | SystemExit)):
            assert result.exit_code == 0, f"{words}: {result.exception!r}\n{result.output}"
        if records and "--check" not in words:
            wait_until(lambda: self._finished_recordings() > finished)

    def _finished_recordings(self):
        files = (path.read_bytes() for path in self._recordings.glob("*.mcap"))
        return sum(data[len(MCAP0_MAGIC) :].endswith(MCAP0_MAGIC) for data in files)


def _is_pretend(config):
    """Any other device could be real hardware on the machine that runs the tests."""
    devices = load_bridge(Path(config)).devices
    return all(getattr(device.table, "port", None) == "pretend-port" for device in devices)
