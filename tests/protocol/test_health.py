"""Alarms, trips and silence in `ofuctl status` and in the metrics, from any release's reports."""

import pytest

from controller_service.service.exporter import Reports
from controller_service.service.histogram import Histogram
from ofuctl.cli.commands.status import command
from ofuctl.cli.status_text import describe
from protocol import client
from protocol.alarms import CAUSES
from protocol.errors import RunError
from tests.ofuctl.recordings.runs import TRIP
from tests.ofuctl.watch.telemetry import health

SERVICE = {"load": 0, "uptime": 1, "warnings": [], "tripped_away": ["old", "away"]}
AWAY = {"trips_away": {"away": TRIP.as_dict()}}
LOOPS = [
    health() | {"n": 1, "m": 1, "skips": 0, "unrecorded": 0, "unsearched": 0} | particular
    for particular in (
        {"plant": "calm", "alarms": [], "trip": None, "silent": False, "idle": 9},
        {"plant": "[red]hot", "alarms": ["no_response"], "trip": TRIP.as_dict(), "mode": "tripped"},
        {"plant": "weak", "alarms": ["unreachable"], "mode": "silent", "silent": True, "idle": 8},
        {"plant": "released", "idle": 7},
    )
]
LOOPS[1]["warning"] = f"tripped: {TRIP}; u_safe holds until a reset"
LOOPS[2]["warning"] = f"alarm unreachable: {CAUSES['unreachable']}; one thing; another"


@pytest.fixture
def status(monkeypatch, capsys):
    monkeypatch.setattr(client, "request", lambda *_, **keys: SERVICE | AWAY | {"loops": LOOPS})
    command()
    return capsys.readouterr().out.splitlines()


def test_status_has_them_in_its_table_and_says_why(status):
    assert {cells[0]: cells[4:] for cells in map(str.split, status[1:5])} == {
        "calm": ["normal", "-"],
        "[red]hot": ["tripped", "no_response"],
        "weak": ["silent", "unreachable"],
        "released": ["silent", "-"],
    }
    paragraphs = "\n".join(status).replace("\n  ", " ").splitlines()
    assert [k.removeprefix("warning: ") for k in paragraphs if k.startswith("warning")] == [
        f"[red]hot: tripped: {TRIP}; u_safe holds until a reset",
        "weak: the rig is silent: no new state for 8 s",
        "weak: unreachable: the plant answers, but cannot get to the set-point within the limits",
        "weak: one thing; another",
        "released: the rig is silent: no new state for 7 s",
        "old: left while tripped, and needs a reset",
        f"away: left while tripped, and needs a reset: {TRIP}",
    ]
    assert max(map(len, status)) <= 80


def test_the_check_fails_for_each_plant_in_trouble(status):
    with pytest.raises(RunError, match=r"alarmed: \[red\]hot, weak, released, old, away$"):
        command(check=True)
    command(plant="calm", check=True)


def test_status_tells_the_phase_and_the_margins_if_the_service_does():
    def text(**told):
        lines = describe(SERVICE | {"loops": [LOOPS[0] | {"dt": 1, "method": "auto"} | told]}, "")
        return " ".join(" ".join(lines).split())

    assert "ready" not in text() and "margins" not in text()
    probing = text(ready=False, phase="probe", margins=None)
    assert "probing the plant, not ready" in probing and "margins" not in probing
    margins = {"peak_sensitivity": 1.618, "gain": None, "phase": 61.23, "delay": 1234, "kept": True}
    kept = text(ready=True, phase="control", margins=margins)
    assert "controlling, ready" in kept and "not kept" not in kept
    assert "margins: gain unlimited, phase 61.2°, delay 1230 s, peak sensitivity 1.62" in kept
    missed = {"ready": True, "margins": margins | {"kept": False}}
    assert "max_sensitivity is not kept: the plant or" in text(phase="control", **missed)
    assert "not kept: only the method auto" in text(phase=None, method="r-ofu", **missed)


@pytest.mark.parametrize("length", [4, 30, 64])
def test_long_names_fit_the_terminal_and_stay_whole(length):
    plant, state, heater = "p" * length, "温" * (length // 2), "\x1b[2J" + "u" * (length - 4)
    signals = {"x": [21.5], "x_ref": [40.0], "u": [12.25], "x_free": [False], "plant": plant}
    labels = {"x_names": [state], "x_units": ["°C"], "u_names": [heater], "u_units": ["%"]}
    lines = describe(SERVICE | {"loops": [LOOPS[0] | signals | labels]}, "tcp://127.0.0.1:5555")
    assert max(len(line) + line.count("温") for line in lines) <= 80
    words = " ".join(" ".join(lines).split())
    for whole in (plant, f"{state} 21.5 °C", "40 °C", f"{repr(heater)[1:-1]} 12.25 %"):
        assert whole in words


def test_the_metrics_have_them():
    reports = Reports()
    for loop in LOOPS:
        reports.take(loop | {"latency_counts": Histogram().counts, "latency_total_us": 0})
    reports.take(SERVICE | AWAY | {"type": "service", "loops": [k["plant"] for k in LOOPS]})
    raised = {
        family.name: {tuple(s.labels.values()) for s in family.samples if s.value}
        for family in reports.collect()
    }
    assert raised["ofuctl_alarm"] == {("[red]hot", "no_response"), ("weak", "unreachable")}
    assert raised["ofuctl_silent"] == {("weak",), ("released",)}
    assert raised["ofuctl_tripped"] == {("[red]hot",), ("old",), ("away",)}
    assert ("away", "no_response", "x1") in raised["ofuctl_trip"]
    assert ("weak", "silent") in raised["ofuctl_mode"]
