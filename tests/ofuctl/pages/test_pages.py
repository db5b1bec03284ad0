"""Both pages in headless Chromium. Every test also fails on a console error or warning."""

import json
import socket
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest

from controller_service import Controller
from controller_service.recording import Recorder
from ofuctl.pages.html import render
from ofuctl.pages.traces import TIMINGS, Traces
from ofuctl.recordings.reader import Recording
from ofuctl.report.page import write_report
from ofuctl.watch.board import Board
from ofuctl.watch.server import PageServer
from protocol import Link
from protocol.settings import Settings
from tests.ofuctl.recordings.runs import TRIP, Rig, eventful, finish, start
from tests.ofuctl.watch.telemetry import health, ticks
from tests.support.waiting import wait_until

# What each chart really shows, from Bokeh's own objects.
CHARTS = """() => Object.fromEntries(plots.allCharts.map((chart) => [chart.name, {
    xLabel: chart.xAxis.axis_label,
    width: chart.view.frame.bbox.width,
    height: chart.view.frame.bbox.height,
    x: [chart.figure.x_range.start, chart.figure.x_range.end],
    y: [chart.yRange.start, chart.yRange.end],
    layers: chart.layers.map(({source}) => Array.from(source.data.y ?? source.data.left ?? [])),
}]))"""


def open_report(page, path, folder):
    write_report(Recording(path), folder / "report.html")
    page.context.set_offline(True)
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    return page.evaluate(CHARTS)


def assert_readable(page, charts):
    for label, chart in charts.items():
        assert label and chart["xLabel"]
        assert chart["width"] >= 250 and chart["height"] >= 80, label
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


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
    zoomed = page.evaluate(CHARTS)
    assert 0 < zoomed["B[1,1]"]["x"][0] < zoomed["B[1,1]"]["x"][1] < 2
    assert zoomed["state 1"]["y"][1] < 2 < charts["state 1"]["y"][1]
    page.click("#whole-run")
    assert page.evaluate(CHARTS)["B[1,1]"]["x"] == charts["B[1,1]"]["x"]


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
    wait_until(lambda: page.locator(".chart canvas").nth(2 * len(charts)).count())
    assert len(page.evaluate(CHARTS)) == len(charts) + 1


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
    charts = page.evaluate(CHARTS)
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


def test_the_live_page_shows_alarms_trips_silence_and_a_gap(page):
    board = Board()
    board.connected = True
    service = {"type": "service", "loops": ["rig", "stopped"], "load": 0.0, "overloaded": False}
    for message in (
        health("a"),
        ticks(range(10)),
        health("b") | {"alarms": ["unreachable"], "silent": True, "mode": "silent", "idle": 7},
        ticks(range(1510, 1520), "b"),
        health() | {"plant": "stopped", "mode": "tripped", "trip": TRIP.as_dict()},
        service | {"trips_away": {"<b>away</b>": TRIP.as_dict()}},
    ):
        board.take(message)
    with PageServer(board, "here", port=0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            page.goto(server.url)
            page.wait_for_selector("body[data-drawn]")
            charts, rows = page.evaluate(CHARTS), page.locator("#loops tr").all_inner_texts()
            assert_readable(page, charts)
            assert page.locator("#loops .chip").all_inner_texts() == ["silent", "tripped"]
            assert "unreachable" in rows[0] and "for 7 s" in rows[0] and str(TRIP) in rows[1]
            assert page.inner_text("#away").startswith("<b>away</b> left while tripped")
            page.goto("about:blank")
        finally:
            server.shutdown()
    readings = charts["state 1"]["layers"][-2]
    np.testing.assert_array_equal(readings, [*range(10), np.nan, *range(1510, 1520)])
    # From the bottom: operator, episode, change, unanswered, and the alarm.
    assert charts["mode or event"]["layers"][4] == [pytest.approx(15.1)]


@contextmanager
def watching(endpoint):
    with start("watch", "--connect", endpoint, "--port", 0, "--json") as watch:
        try:
            yield json.loads(watch.stdout.readline())["url"]
        finally:
            watch.terminate()
    assert watch.returncode == 0


def test_the_live_page_follows_loops_through_a_controller_restart(page, start_service, tmp_path):
    endpoint = f"ipc://{tmp_path}/c"
    service = start_service(bind=endpoint)
    options = {"method": "sw-ofu", "candidates": 0, "timeout": 0.5}
    with (
        watching(endpoint) as url,
        Link(endpoint, "<b>1</b>", n=1, m=1, **options) as one,
        Link(endpoint, "twelve", n=12, m=4, **options) as twelve,
        socket.create_connection(("127.0.0.1", urlsplit(url).port)) as stalled,
    ):
        stalled.sendall(b"GET / HTTP/1.0\r\n\r\n")  # a browser that never reads its reply

        def shows(label, reading):
            one.step([reading])
            twelve.step([reading] * 12)
            chart = page.evaluate(f"plots?.allCharts.every((c) => c.view) && ({CHARTS})()")
            return chart and label in chart and reading in chart[label]["layers"][-2] and chart

        page.goto(url)
        assert_readable(page, wait_until(lambda: shows("state 1", 0.25)))
        assert page.locator("#loops .name").all_inner_texts() == ["<b>1</b>", "twelve"]
        assert page.inner_text("#chosen h2") == "<b>1</b>" and page.locator("main b").count() == 0

        service.kill()
        page.wait_for_selector("#banner:has-text('not answering')")
        start_service(bind=endpoint)
        wait_until(lambda: shows("state 1", 0.5))
        assert page.is_hidden("#banner")

        page.click("#loops tr:has-text('twelve')")
        assert_readable(page, wait_until(lambda: shows("state 12", 0.5)))
        assert all(request.startswith(url) for request in page.requests)
        page.goto("about:blank")
