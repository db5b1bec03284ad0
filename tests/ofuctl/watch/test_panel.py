"""The panel in headless Chromium. Every test also fails on a console error or warning."""

import json
import shlex
import signal
import socket
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest

from ofuctl.watch.board import Board
from ofuctl.watch.desk import Desk
from protocol import Link
from protocol.clock import TickClock
from protocol.errors import RunError
from protocol.messages import COMPILING
from protocol.trips import Trip
from tests.ofuctl.pages.charts import assert_readable, charts_of
from tests.ofuctl.watch.serving import serving, watching
from tests.ofuctl.watch.telemetry import health, service, ticks
from tests.support.waiting import wait_until

TRENDS, DETAILS = "feed.trends.plots", "feed.details.plots"
TRIP = Trip("no_response", 0, 21.5, None, 1_700_000_000.0)


@contextmanager
def heater(endpoint, plant):
    """A simulated heater on a thread: 0.8 °C per %, from 20 °C. It ticks while `on` is set."""
    rig = SimpleNamespace(on=threading.Event(), ended=False, u=None, mode=None)
    names = {"x_names": ["<i>oven</i>"], "x_units": ["°C"], "u_names": ["power"], "u_units": ["%"]}
    limits = {"u_min": 0, "u_max": 100, "x_max": 120, "x_scale": 5}

    def run():
        x, clock, random = 20.0, TickClock(0.05), np.random.default_rng(0)
        with Link(endpoint, plant, n=1, m=1, dt=0.05, timeout=10, **names, **limits) as link:
            while rig.on.wait() and not rig.ended:
                clock.wait()
                rig.u, rig.mode = link.step([x + random.normal(0, 0.002)], [40])[0], link.mode
                x += 0.2 * (20 + 0.8 * rig.u - x)

    thread = threading.Thread(target=run)
    rig.on.set()
    thread.start()
    try:
        yield rig
    finally:
        rig.ended = True
        rig.on.set()
        thread.join()


def test_an_operator_runs_a_heater_from_a_phone_by_keyboard(page, service, plant_name, tmp_path):
    def enter(selector, text):
        page.focus(selector)
        page.keyboard.press("Control+a")
        page.keyboard.type(f"{text}\n")

    def press(selector):
        page.wait_for_selector(f"{selector}[aria-disabled=false]")
        page.press(selector, "Enter")

    def reads(value):
        def shown():
            return float(page.inner_text("#states .value").replace("−", "-"))

        wait_until(lambda: abs(shown() - value) < 0.5)

    told = tmp_path / "told"
    append = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"
    notify = shlex.join([sys.executable, "-I", "-S", "-c", append, str(told)])
    page.set_viewport_size({"width": 390, "height": 700})
    with (
        watching(service.endpoint, "--operate", "--notify-command", notify) as watch,
        heater(service.endpoint, plant_name) as rig,
    ):
        page.goto(f"{watch.url.partition('#')[0]}#plant={plant_name}")
        page.wait_for_selector("#states .aim:text-is('set-point 40 °C')")
        assert page.inner_text("#states .name") == "<i>oven</i>"
        assert page.is_hidden("#stop") and page.is_hidden("#states input")
        page.goto(watch.url)
        page.wait_for_selector("#stop")
        assert "token" not in page.url

        enter("#states input", "1,000")
        page.wait_for_selector("#outcome:has-text('Nothing was sent')")
        enter("#states input", "50,5")
        page.wait_for_selector("#standing:has-text('the rig asks for 40 °C')")
        reads(50.5)
        page.wait_for_selector("#learned dd:has-text('°C per %')")

        press("#manual")
        page.wait_for_selector("#inputs input")
        wait_until(lambda: rig.mode == "manual")
        assert rig.u == pytest.approx(30.5 / 0.8, abs=10)
        enter("#inputs input", 10)
        reads(28)
        assert rig.u == 10 and page.inner_text("#inputs b") == "10.0%"

        page.locator("#events").scroll_into_view_if_needed()
        assert 0 <= page.locator("#stop").bounding_box()["y"] < 100
        press("#stop")
        page.wait_for_selector("#concerns .problem:has-text('stop')")
        page.wait_for_selector("#standing:has-text('A reset goes back to the manual input')")
        wait_until(lambda: (rig.mode, rig.u) == ("tripped", 0))
        wait_until(lambda: told.exists() and f'"{plant_name}"' in told.read_text())
        for button in ("#auto", "#release", "#reset"):
            press(button)
            page.wait_for_selector("#outcome:has-text('Done')")
        reads(40)
        page.wait_for_selector("#events li:has-text('50.5'):has-text('the panel')")
        page.wait_for_selector("body[data-drawn]")
        assert_readable(page, wait_until(lambda: charts_of(page, TRENDS)))

        rig.on.clear()
        page.wait_for_selector("#numbers.stale")
        page.wait_for_selector("#staleness:has-text('The rig is silent')")
        rig.on.set()
        page.wait_for_selector("#numbers:not(.stale)")
        watch.send_signal(signal.SIGSTOP)
        try:
            page.wait_for_selector("#banner:has-text('ofuctl watch has stopped')")
            assert page.is_visible("#numbers.stale") and page.inner_text("#mode") == "unknown"
        finally:
            watch.send_signal(signal.SIGCONT)
        page.wait_for_selector("#numbers:not(.stale)")
        page.goto("about:blank")
    notices = [json.loads(line) for line in told.read_text().splitlines()]
    trips = [k["cause"] for k in notices if (k["plant"], k["event"]) == (plant_name, "trip")]
    assert trips == ["stop"]


def test_it_shows_alarms_trips_silence_and_a_gap(page):
    board, start = Board(), time.time() - 16
    board.connected = True
    for message in (
        health("a"),
        ticks(range(0, 100, 10), start=start),
        health("b") | {"alarms": ["unreachable"], "silent": True, "mode": "silent", "idle": 7},
        ticks(range(1500, 1600, 10), "b", start=start),
        health() | {"plant": "stopped", "mode": "tripped", "trip": TRIP.as_dict()},
        service("rig", "stopped", trips_away={"<b>away</b>": TRIP.as_dict()}),
    ):
        board.take(message)
    with serving(board) as server:
        page.goto(server.url)
        page.wait_for_selector("body[data-drawn]")
        page.click("#spans :text('1 min')")
        charts = wait_until(
            lambda: (k := charts_of(page, TRENDS)) and np.ptp(k["state 1"]["x"]) == 60 and k
        )
        rows = page.locator("#loops tr").all_inner_texts()
        assert_readable(page, charts | charts_of(page, DETAILS))
        assert page.locator("#loops .chip").all_inner_texts() == ["silent", "tripped"]
        assert "unreachable" in rows[0] and "for 7 s" in rows[0] and str(TRIP) in rows[1]
        assert "cannot get to the set-point" in page.inner_text("#concerns")
        assert page.inner_text("#away").startswith("<b>away</b> left while tripped")
        assert page.is_visible("#numbers.stale") and page.is_hidden("#stop")
        page.goto("about:blank")
    readings = charts["state 1"]["layers"][-2]
    np.testing.assert_array_equal(readings, [*range(0, 100, 10), np.nan, *range(1500, 1600, 10)])
    # From the bottom: operator, change, unanswered, and the alarm.
    assert charts["mode or event"]["layers"][3][0] == pytest.approx(start + 15, abs=0.01)


def test_it_follows_loops_through_a_controller_restart(page, start_service, tmp_path):
    endpoint = f"ipc://{tmp_path}/c"
    service = start_service(bind=endpoint)
    options = {"method": "sw-ofu", "candidates": 0, "timeout": 0.5}
    with (
        watching(endpoint) as watch,
        Link(endpoint, "<b>1</b>", n=1, m=1, **options) as one,
        Link(endpoint, "twelve", n=12, m=4, **options) as twelve,
        socket.create_connection(("127.0.0.1", urlsplit(watch.url).port)) as stalled,
    ):
        stalled.sendall(b"GET / HTTP/1.0\r\n\r\n")  # a browser that never reads its reply

        def shows(label, reading):
            one.step([reading])
            twelve.step([reading] * 12)
            charts = charts_of(page, TRENDS)
            return label in charts and reading in charts[label]["layers"][-2] and charts

        page.goto(watch.url)
        assert_readable(page, wait_until(lambda: shows("state 1", 0.25)))
        assert page.locator("#loops .name").all_inner_texts() == ["<b>1</b>", "twelve"]
        assert page.inner_text("#chosen h2") == "<b>1</b>" and page.locator(".name b").count() == 0

        service.kill()
        page.wait_for_selector("#banner:has-text('not answering')")
        assert page.is_visible("#numbers.stale") and page.inner_text("#mode") == "unknown"
        start_service(bind=endpoint)
        wait_until(lambda: shows("state 1", 0.5))
        page.wait_for_selector("#banner", state="hidden")

        page.click("#cards button:has-text('twelve')")
        assert_readable(page, wait_until(lambda: shows("state 12", 0.5)))
        assert all(request.startswith(watch.url) for request in page.requests)
        page.goto("about:blank")


def test_it_tells_a_controller_that_compiles_from_one_that_is_absent(page):
    failure = SimpleNamespace(text=f"at here, {COMPILING}")

    def status():
        raise RunError(failure.text)

    board = Board()
    with serving(board, Desk(SimpleNamespace(status=status), board, operate=False)) as server:
        page.goto(server.url)
        page.wait_for_selector("#banner:has-text('compiling')")
        failure.text = "no controller answered"
        page.wait_for_selector("#banner:has-text('not answering')")
        page.goto("about:blank")
