"""The report's plots in headless Chromium. Every test also fails on a console error or warning."""

import json

import numpy as np
import pytest

from controller_service import Controller
from controller_service.recording import Recorder
from ofuctl.pages.html import render
from ofuctl.pages.traces import TIMINGS, Traces
from ofuctl.recordings.reader import Recording
from ofuctl.report.page import write_report
from protocol.settings import Settings
from tests.ofuctl.pages.charts import assert_readable, charts_of
from tests.ofuctl.recordings.runs import Rig, eventful, finish
from tests.support.waiting import wait_until


def open_report(page, path, folder):
    write_report(Recording(path), folder / "report.html")
    page.context.set_offline(True)
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    return charts_of(page)


def test_the_report_of_one_state_works_offline_and_shows_its_name_as_text(page, tmp_path):
    rig, path = eventful(tmp_path)
    charts = open_report(page, path, tmp_path)
    assert page.inner_text("h1") == "<b>1</b>" and page.locator("h1 b").count() == 0
    assert page.requests == [page.url]
    assert_readable(page, charts)
    assert {"A[1,1]", "B[1,1]", "mode or event", "cost per tick", "ticks"} < set(charts)
    limits, _, readings, set_points = charts["state 1"]["layers"]
    assert limits == [-50, 50] and max(set_points) == 20
    np.testing.assert_array_equal(readings, np.insert(rig.xs, 200, np.nan))
    assert charts["input 1"]["layers"][0] == [-1, 1]
    np.testing.assert_array_equal(charts["input 1"]["layers"][1], np.insert(rig.us, 200, np.nan))
    assert charts["B[1,1]"]["layers"][-1][-1] == pytest.approx(rig.B[0, 0])

    box = page.locator(".chart").first.bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 80)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 100, steps=3)
    page.mouse.up()
    page.wait_for_selector("#whole-run:visible")
    zoomed = charts_of(page)
    assert 0 < zoomed["B[1,1]"]["x"][0] < zoomed["B[1,1]"]["x"][1] < 2
    assert zoomed["state 1"]["y"][1] < 2 < charts["state 1"]["y"][1]
    page.click("#whole-run")
    assert charts_of(page)["B[1,1]"]["x"] == charts["B[1,1]"]["x"]


def test_the_report_of_twelve_states_is_readable_and_keeps_a_spike(page, tmp_path):
    recorder = Recorder(tmp_path)
    name = "</script><script>console.error('ran')</script>"
    rig = Rig(recorder, Controller(n=12, m=4, method="sw-ofu", window=100, candidates=0), name)
    rig.run(3333).run(1, reading=[0] * 11 + [77]).run(2000)
    charts = open_report(page, *finish(recorder, tmp_path), tmp_path)
    assert page.inner_text("h1") == name
    assert_readable(page, charts)
    assert {f"state {i}" for i in range(1, 13)} | {"input 4"} < set(charts)
    readings = charts["state 12"]["layers"][-2]
    assert len(readings) < 5334 and max(readings) == 77 < charts["state 12"]["y"][1]
    page.locator(".matrix button[aria-pressed=false]").last.click()
    wait_until(lambda: len(charts_of(page)) == len(charts) + 1)


def test_the_plots_have_names_soft_limits_loads_and_no_swing_at_a_wrap(page, tmp_path):
    name, count = "$$x$$ <i>angle</i>", 400
    settings = {"n": 2, "m": 1, "x_names": [name, "speed"], "x_units": ["°", ""], "d_scale": [1]}
    settings |= {"x_period": [360, None], "x_free": [False, True], "x_soft_max": [None, 2.5]}
    angle, load = 5 * np.sin(np.arange(count)), np.linspace(0, 7, count)
    traces, zeros = Traces(Settings.parse(settings), buckets=50), np.zeros(count)
    traces.add_ticks(
        {"position": np.arange(count), "x": np.c_[angle % 360, zeros + 2], "d": load[:, None]}
        | {"x_ref": np.zeros((count, 2)), "u": zeros, "mode": zeros}
        | dict.fromkeys(TIMINGS, zeros)
    )
    script = f"plots = new Plots(document.body, {json.dumps(traces.as_dict())}, {{parts}})"
    (tmp_path / "page.html").write_text(render("base.html"), encoding="utf-8")
    page.goto((tmp_path / "page.html").as_uri())
    page.evaluate(f"(parts) => ({script}).draw()", ["states", "inputs", "loads"])
    charts = charts_of(page)
    caption = f"{name} (°), unwrapped: a turn is 360"
    assert page.locator(".caption").all_inner_texts() == [caption, "speed", "input 1", "load 1"]
    _, readings, set_points = charts[caption]["layers"]
    assert (min(readings), max(readings)) == pytest.approx((angle.min(), angle.max()))
    assert set(set_points) == {0}
    limits, _, readings = charts["speed"]["layers"]
    assert limits == [2.5] and set(readings) == {2} and charts["speed"]["y"][1] > 2.5
    assert max(charts["load 1"]["layers"][0]) == 7
    page.locator(".chart").first.hover()
    page.wait_for_selector(".bk-Tooltip:has-text('<i>angle</i>')")


@pytest.mark.parametrize("readings", [[np.nan], [1.7e308, -1.7e308, np.inf, 1e-320]])
def test_a_report_of_nothing_but_useless_readings_still_draws(page, tmp_path, readings):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, Controller(n=1, m=1, method="sw-ofu"))
    for reading in readings:
        rig.run(1, reading=[reading])
    assert_readable(page, open_report(page, *finish(recorder, tmp_path), tmp_path))
