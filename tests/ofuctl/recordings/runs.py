"""Recordings for the tests, made by the real Controller and Recorder on a small linear plant."""

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
from mcap.reader import make_reader
from mcap.writer import Writer

from controller_service import Controller
from controller_service.recording import Recorder
from ofuctl.recordings.reader import Recording
from protocol.errors import InputError
from protocol.settings import Settings
from protocol.trips import Trip

SAMPLE = Path(__file__).parent / "sample-v1.mcap"
# Made by `alarmed`.
ALARMED = Path(__file__).parent / "sample-v2.mcap"
TRIP = Trip("no_response", 0, 21.5, None, 1_700_000_000.0)
# The Unix time of an action is this plus its tick.
ACTED = 1_700_000_000.0
# Made by `operated`.
OPERATED = Path(__file__).parent / "sample-v2-operated.mcap"
NAMES = {"x_names": ['=1+1, "<b>$$x$$</b>";@A1', "time"], "x_units": ["°C", ""], "u_units": ["%"]}


@dataclass
class Rig:
    """x′ = A x + B u + noise under a recorded controller. Keeps what was read and answered."""

    recorder: Recorder
    controller: Controller
    plant: str = "rig"
    resumed: bool = False
    tick: int = 0
    xs: list = field(default_factory=list)
    us: list = field(default_factory=list)

    def __post_init__(self):
        n, m = self.controller.settings.n, self.controller.settings.m
        self.random = np.random.default_rng(1)
        self.A = 0.8 * np.eye(n) + 0.1 * np.eye(n, k=1)
        self.B = 0.5 * np.eye(n, m) + 0.1 * self.random.standard_normal((n, m))
        self.x = np.ones(n)
        self.track = self.recorder.open(self.plant, self.controller, self.resumed)

    def tell_truth(self):
        self.track.truth({"A": self.A.tolist(), "B": self.B.tolist()})

    def run(self, ticks, reading=None, x_ref=None, latency_us=50.0, **keywords):
        for _ in range(ticks):
            x = self.x if reading is None else np.array(reading, float)
            u = self.controller.step(x, x_ref, **keywords)
            self.track.tick(self.tick, 0, latency_us / 2, latency_us, 2 * latency_us)
            self.xs.append(x)
            self.us.append(u)
            self.x = self.A @ self.x + self.B @ u + 0.02 * self.random.standard_normal(len(x))
            self.tick += 1
            self.recorder.flush()
        return self

    def alarms(self, *names, trip=None):
        self.track.alarms(self.tick, names, trip and trip.as_dict())
        return self

    def act(self, source="tester", **do):
        """As the service applies and records an operator's `set`."""
        controller = self.controller
        if "settings" in do:
            controller.retune(Settings.parse(controller.settings.as_dict() | do["settings"]))
        for name in ("forget", "freeze", "learn"):
            if name in do:
                getattr(controller, name)()
        if "manual" in do or "auto" in do:
            controller.set_manual(do.get("manual"))
        self.track.action({"time": ACTED + self.tick, "source": source, "do": do})
        return self

    def skip(self, ticks):
        self.controller.skip(ticks)
        self.tick += ticks


def files(folder):
    return sorted(Path(folder).glob("*.mcap"))


def finish(recorder, folder):
    """Close, however long a loaded machine takes over it, and return the files."""
    recorder.close(timeout=60)
    return files(folder)


def ticks_of(*paths):
    return np.concatenate([block for path in paths for block in Recording(path).blocks()])


def stored(folder):
    """How many ticks have reached the folder so far."""
    try:
        return len(ticks_of(*files(folder)))
    except (InputError, ValueError):
        return 0


def rewrite(source, target, topic, edit):
    """Copy a recording with the mcap library, passing each message of `topic` through `edit`."""
    writer, channels = Writer(str(target)), {}
    writer.start()
    with open(source, "rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            if channel.topic not in channels:
                number = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.topic] = writer.register_channel(
                    channel.topic, channel.message_encoding, number
                )
            data = edit(message.data) if channel.topic == topic else message.data
            writer.add_message(channels[channel.topic], message.log_time, data, message.log_time)
    writer.finish()
    return target


def findings(ofuctl, path, folder):
    status, out, _ = ofuctl("report", path, "--out", folder, "--json")
    assert status == 0
    return [(finding["level"], finding["text"]) for finding in json.loads(out)["findings"]]


def command(*arguments):
    return [sys.executable, "-P", "-m", "ofuctl", *map(str, arguments)]


def start(*arguments, **options):
    return subprocess.Popen(command(*arguments), stdout=subprocess.PIPE, text=True, **options)


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def alarmed(folder):
    """100 ticks: unreachable from tick 20 to 49, no_response from 40, and its trip from 80."""
    recorder = Recorder(folder)
    rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu", dt=0.01)).run(20)
    rig.alarms("unreachable").run(20).alarms("no_response", "unreachable").run(10)
    rig.alarms("no_response").run(30).alarms("no_response", trip=TRIP).run(20)
    return finish(recorder, folder)[0]


def operated(folder):
    """120 ticks of named signals, with a load, look-ahead, and actions before 40, 60, 80, 120."""
    recorder = Recorder(folder)
    limits = {"u_min": -2, "u_max": 2, "x_soft_max": [None, 0.75], "x_free": [False, True]}
    rig = Rig(recorder, Controller(n=2, m=1, dt=0.5, d_scale=[1], **limits, **NAMES))
    rig.run(20, d=[0.25]).run(20, x_ref_ahead=[[0, 0], [1, 0]], d=[-1])
    rig.act(x_ref=[1.0, 0.0], source="=cmd|' /C calc'!A0, <i>#1").run(20, x_ref=[1, 0], d=[0])
    rig.act(manual=[0.5]).act(freeze=True).run(20, x_ref=[1, 0])
    rig.act(auto=True, settings={"Q": 7}).run(40, x_ref=[1, 0], d=[0]).act(stop=True)
    return finish(recorder, folder)[0]


def eventful(folder):
    """1 state, 500 ticks: 100 asking the impossible, 3 unread, 7 skipped, 1 late, 20 tripped."""
    recorder = Recorder(folder)
    limits = {"u_min": -1, "u_max": 1, "x_min": -50, "x_max": 50}
    rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu", dt=0.01, **limits), "<b>1</b>")
    rig.tell_truth()
    rig.run(100, x_ref=[0.5]).run(3, reading=[np.nan], x_ref=[0.5]).run(96, x_ref=[0.5])
    rig.run(1, x_ref=[0.5], latency_us=25_000.0).skip(7)
    rig.B = -rig.B
    rig.tell_truth()
    rig.run(180, x_ref=[-0.5]).run(100, x_ref=[20.0]).run(1, reading=[60.0]).run(19)
    return rig, finish(recorder, folder)[0]
