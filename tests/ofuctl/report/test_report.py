"""The report's numbers and words. test_pages.py looks at it in a browser."""

import html
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service import Controller
from controller_service.recording import Recorder
from ofuctl.pages.thinning import Envelope
from ofuctl.recordings import reader
from tests.ofuctl.recordings.runs import NAMES, OPERATED, Rig, findings, finish, ticks_of
from tests.ofuctl.report.measure_report import measure


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=8), st.integers(2, 40))
def test_thinning_keeps_each_buckets_extremes_however_the_rows_arrive(sizes, capacity):
    values = np.random.default_rng(0).standard_cauchy((sum(sizes), 2))
    values[::7, 0] = np.nan
    envelope = Envelope(2, capacity)
    for block in np.split(values, np.cumsum(sizes)[:-1]):
        envelope.add(np.where(np.isnan(block), np.inf, block))
    buckets = np.split(values, range(envelope.width, len(values), envelope.width))
    assert len(buckets) <= capacity + 1
    np.testing.assert_array_equal(envelope.low, [np.fmin.reduce(b) for b in buckets])
    np.testing.assert_array_equal(envelope.high, [np.fmax.reduce(b) for b in buckets])


def test_findings_name_what_went_wrong_gravest_first(eventful, ofuctl, tmp_path):
    rig, path = eventful
    found = findings(ofuctl, path, tmp_path)
    texts = " ".join(text for _, text in found)
    saturated = np.mean(np.abs(rig.us) >= 1)
    assert found[0][0] == "problem" and "tripped" in found[0][1]
    assert "20 ticks (4.0%), first at 4.87 s" in found[0][1]
    assert saturated > 0.1 and f"Input 1 was saturated in {saturated:.0%} of ticks." in texts
    assert "usable reading, in 3 ticks" in texts
    assert "never answered 7 ticks" in texts
    assert "deadline of 10 ms in 1 tick (0.2%); the slowest took 25 ms" in texts


def test_the_page_does_not_depend_on_how_the_file_is_split(eventful, ofuctl, tmp_path, monkeypatch):
    ofuctl("report", eventful[1], "--out", tmp_path / "whole.html")
    monkeypatch.setattr(reader, "_STRETCH_BYTES", 1000)
    ofuctl("report", eventful[1], "--out", tmp_path / "split.html")
    same = (tmp_path / "whole.html").read_bytes() == (tmp_path / "split.html").read_bytes()
    assert same


def test_a_calm_run_raises_no_alarm(ofuctl, tmp_path):
    recorder = Recorder(tmp_path)
    Rig(recorder, Controller(n=2, m=1, method="sw-ofu", dt=0.01, u_min=-9, u_max=9)).run(300)
    found = findings(ofuctl, *finish(recorder, tmp_path), tmp_path)
    assert [level for level, _ in found] == ["good", "good"]


@pytest.mark.parametrize("du_max", [0.001, 0.2])
def test_only_inputs_that_were_applied_count_as_limited(ofuctl, tmp_path, du_max):
    recorder = Recorder(tmp_path)
    for plant in ("live", "shadow"):
        controller = Controller(n=1, m=1, method="sw-ofu", u_min=-1, u_max=1, du_max=du_max)
        track, x, applied = recorder.open(plant, controller), 0.0, 0.0
        for tick in range(200):
            (u,) = controller.step([x], [50], [applied])
            track.tick(tick, 0, 1, 1)
            applied = u if plant == "live" else 0.9 * (tick // 20 % 2)
            # Whatever is in charge may agree with u for a moment.
            applied = u if tick % 20 in (5, 6, 7) else applied
            x = 0.9 * x + applied
    live, shadow = (str(findings(ofuctl, path, tmp_path)) for path in finish(recorder, tmp_path))
    assert "rate-limited" in live and "shadow" not in live
    assert "shadow" in shadow and "rate-limited" not in shadow and "saturated" not in shadow


def test_ticks_unanswered_in_a_row_are_a_gap(ofuctl, tmp_path):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu", dt=0.01)).run(20)
    rig.skip(1500)
    rig.run(20)
    level, text = findings(ofuctl, *finish(recorder, tmp_path), tmp_path)[0]
    assert level == "problem" and "for 15 s from 0.2 s: a gap of 1,500 ticks." in text


def test_a_gap_between_two_recordings_of_a_run_is_found_in_both(ofuctl, tmp_path):
    recorder = Recorder(tmp_path)
    # Another plant's files begin alike; and at last the rig itself starts again.
    for plant, first, away in [("a/b", 0, 0), ("a?b", 0, 1), ("a/b", 1520, 15), ("a/b", 0, 30)]:
        rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu", dt=0.01), plant, tick=first)
        rig.track._epoch_ns += away * 10**9
        rig.run(20).track.close()
    paths = finish(recorder, tmp_path)
    before, other, after, afresh = (str(findings(ofuctl, path, tmp_path)) for path in paths)
    for text, side, path in ((before, "After", paths[2]), (after, "Before", paths[0])):
        assert f"('problem', '{side} this recording the controller was away for about 15" in text
        assert "1,500 ticks" in text and path.name in text and text.count("away") == 1
    assert "away" not in other + afresh
    paths[0].unlink()
    assert "tick 1,520, 15.2 s into its run" in str(findings(ofuctl, paths[2], tmp_path))


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_a_million_ticks_need_under_a_gigabyte(tmp_path):
    result = measure(tmp_path, n=12, m=4, ticks=1_000_000)
    assert result["ticks"] == 1_000_000
    assert result["peak_mb"] < 1000


def test_findings_use_names_and_know_soft_limits_free_states_and_loads(ofuctl, tmp_path):
    ticks, texts = ticks_of(OPERATED), " ".join(t for _, t in findings(ofuctl, OPERATED, tmp_path))
    excess = ticks["x"][:, 1] - 0.75
    assert f"of time lay beyond a soft limit in {(excess > 0).sum()} tick" in texts
    assert f"by at most {excess.max():.3g}." in texts
    rms = np.sqrt(np.mean((ticks["x"][-30:, 0] - 1) ** 2))
    assert f"{NAMES['x_names'][0]} lay {rms:.3g} °C rms" in texts and "no state lay" not in texts
    assert "An operator set the input in 20 ticks" in texts and "acted 5 times" in texts


def test_an_angle_is_near_across_its_wrap_and_a_relay_is_not_saturated(ofuctl, tmp_path):
    recorder = Recorder(tmp_path)
    relay = {"u_min": 0, "u_max": 1, "u_step": 1}
    rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu", x_period=360, **relay))
    for reading in [359.9, 0.1] * 20:
        rig.run(1, reading=[reading])
    ((level, text),) = findings(ofuctl, *finish(recorder, tmp_path), tmp_path)
    assert level == "good" and "lay 0.1 rms" in text


def test_names_and_sources_stay_text_in_the_tables(ofuctl, tmp_path):
    ofuctl("report", OPERATED, "--out", tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text("utf-8")
    cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>([^<]*)</td>", page)]
    assert NAMES["x_names"][0] in cells and "=cmd|' /C calc'!A0, <i>#1" in cells
    assert "0 → 1 °C" in cells and "<b>$$" not in page
