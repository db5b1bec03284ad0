"""Exact replay, and the comparison of settings."""

import itertools
import json

import numpy as np
import pytest

from controller_service import Controller
from controller_service.frame import MORE_SKIPPED
from controller_service.recording import Recorder, file_format, provenance
from ofuctl.recordings.reader import Recording
from ofuctl.replay.compare import compare
from ofuctl.replay.confirm import replay
from protocol.settings import METHODS
from tests.ofuctl.recordings.runs import SAMPLE, Rig, finish, rewrite, ticks_of


def nudged(path, target, tick):
    """A copy in which one u differs in its last bit."""

    def edit(data):
        row = np.frombuffer(data[4:], file_format.tick_dtype(1, 1)).copy()
        if row["tick"] == tick:
            row["u"] = np.nextafter(row["u"], np.inf)
        return data[:4] + row.tobytes()

    return rewrite(path, target, "/tick", edit)


@pytest.mark.parametrize("method", METHODS)
def test_cut_searches_faults_and_a_resumed_start_all_repeat(tmp_path, method):
    settings = {"n": 2, "m": 1, "method": method, "dt": 0.01, "x_min": -1e9, "x_max": 1e9}
    recorder = Recorder(tmp_path)
    earlier = Rig(recorder, Controller(**settings), "earlier").run(60)
    # A clock that now and then leaps past the budget.
    leaps = np.random.default_rng(0).choice([1e-6, 3e-3], 100_000)
    controller = Controller(**settings, clock=itertools.accumulate(leaps).__next__)
    controller.resume(earlier.controller.snapshot())
    rig = Rig(recorder, controller, "later", resumed=True).run(80, x_ref=[0.3, 0])
    rig.run(15, reading=[np.nan, 0]).run(20).run(1, reading=[1e8, 0]).run(20).skip(3)
    rig.run(20).run(1, reading=[1e10, 0]).run(3)
    controller.reset()
    rig.run(20)
    controller.start_episode()
    rig.run(20)
    path = finish(recorder, tmp_path)[1]
    ticks = ticks_of(path)
    assert len(set(ticks["work"][:80])) > 1, "the budget must have cut some searches short"
    assert set(ticks["mode"]) >= {0, 1, 3, 4}
    result = replay(Recording(path))
    assert (result.failure, result.confirmed) == (None, 200)


def test_long_skips_on_a_slow_plant_repeat_and_can_be_read(ofuctl, tmp_path):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, Controller(n=1, m=1, u_min=0, u_max=10))
    rig.A[:], rig.B[:] = 0.99, 0.03
    for gap in (1, 2, 40, 5000):
        rig.run(150, x_ref=[10]).skip(gap)
    rig.run(50, x_ref=[12])
    (path,) = finish(recorder, tmp_path)
    events = ticks_of(path)["events"]
    assert (events[events != 0] // MORE_SKIPPED).tolist() == [0, 1, 39, 4999]
    assert ofuctl("replay", path)[:2] == (0, "Confirmed 650 ticks of rig, bit for bit.\n")
    assert ofuctl("replay", path, "--set", "probing=0")[0] == 0
    assert ofuctl("report", path, "--out", tmp_path / "run.html")[0] == 0
    assert ofuctl("export", path, "--out", tmp_path / "run.csv")[0] == 0
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert table["tick"][-1] == rig.tick - 1


def test_a_true_recording_is_confirmed(eventful, ofuctl):
    status, out, _ = ofuctl("replay", eventful[1])
    assert (status, out) == (0, "Confirmed 500 ticks of <b>1</b>, bit for bit.\n")


def test_one_changed_bit_is_found_and_its_tick_named(eventful, ofuctl, tmp_path):
    path = nudged(eventful[1], tmp_path / "nudged.mcap", 321)
    status, out, _ = ofuctl("replay", path)
    assert status == 1 and "tick 321 differs" in out and "made with" not in out
    status, out, _ = ofuctl("replay", path, "--json")
    result = json.loads(out)
    assert status == 1 and not result["identical"]
    assert (result["difference"]["tick"], result["confirmed"]) == (321, 321 - 7)


def test_a_difference_under_other_software_says_so(eventful, ofuctl, tmp_path, monkeypatch):
    here = provenance.made_with()
    monkeypatch.setattr(provenance, "made_with", lambda: here | {"ofuctl": "9.9"})
    status, out, _ = ofuctl("replay", nudged(eventful[1], tmp_path / "nudged.mcap", 5))
    assert status == 1 and f"made with ofuctl {here['ofuctl']} (here 9.9)" in out


@pytest.mark.parametrize("version", [{}, {"ofuctl": "9.9"}])
def test_another_controller_is_named_first(eventful, ofuctl, tmp_path, monkeypatch, version):
    here = provenance.made_with() | {"controller code": "other"} | version
    monkeypatch.setattr(provenance, "made_with", lambda: here)
    path = nudged(eventful[1], tmp_path / "nudged.mcap", 5)
    status, out, _ = ofuctl("replay", path)
    assert status == 1 and out.startswith("Not confirmed: this recording was made by another rel")
    assert "tick 5" not in out and ("this is 9.9" in out) == bool(version)
    assert json.loads(ofuctl("replay", path, "--json")[1])["other_release"]
    assert ofuctl("replay", eventful[1])[0] == 0


def test_a_recording_of_the_first_release_can_be_compared_and_identified(ofuctl, tmp_path):
    status, out, _ = ofuctl("replay", SAMPLE, "--set", "method=sw-ofu")
    assert status == 0 and "nothing changes" in out
    status, out, _ = ofuctl("identify", SAMPLE, "--no-plot", "--out", tmp_path / "model.toml")
    assert status == 0 and "ofuctl serve" in out


def test_a_snapshot_from_other_software_is_not_called_damaged(eventful, tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "made_with", lambda: {"ofuctl": "9.9"})
    path = rewrite(eventful[1], tmp_path / "other.mcap", "/snapshot", lambda _: b'{"arrays": {}}')
    result = replay(Recording(path))
    assert result.failure == "cannot start at tick 0: its snapshot does not fit this ofuctl"
    assert "(here 9.9)" in result.notes[0]


def test_other_settings_score_as_a_batch_fit_of_the_same_data(tmp_path):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, Controller(n=2, m=1, method="sw-ofu", offset=False)).run(200)
    recording = Recording(*finish(recorder, tmp_path))
    x, z = np.array(rig.xs), np.hstack([rig.xs, rig.us])

    def rms(window):
        errors = []
        for t in range(1, 200):
            rows = np.arange(max(0, t - 1 - window), t - 1)
            theta = np.linalg.solve(z[rows].T @ z[rows] + 0.01 * np.eye(3), z[rows].T @ x[rows + 1])
            errors.append(x[t] - z[t - 1] @ theta)
        return np.sqrt(np.mean(np.square(errors)))

    scores = compare(recording, {"window": 5})
    expected = [rms(20), rms(5), np.sqrt(np.mean(np.diff(x, axis=0) ** 2))]
    assert [score.rms for score in scores] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("assignment", "complaint"),
    [("windw=5", "'window'"), ("n=3", "cannot change n"), ("window", "NAME=VALUE")],
)
def test_a_wrong_setting_is_named(eventful, ofuctl, assignment, complaint):
    status, _, err = ofuctl("replay", eventful[1], "--set", assignment)
    assert status == 2 and complaint in err
