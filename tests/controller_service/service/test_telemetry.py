import urllib.request
from functools import partial

import numpy as np
import psutil
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from controller_service.service.histogram import Histogram
from protocol import Link
from protocol.channel import connect as connect_socket
from protocol.subscriber import Subscriber
from tests.support.unstable import SETTINGS, A, B, UnstablePlant
from tests.support.waiting import wait_until


def next_of(feed, **wanted):
    def look():
        while message := feed.receive(0.1):
            if message.items() >= wanted.items():
                return message

    return wait_until(look)


def scraped(service):
    """Each value under its name and its labels' values."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    families = text_string_to_metric_families(direct.open(service.metrics).read().decode())
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def test_every_tick_is_published_as_it_was_answered(service, plant_name):
    with (
        Subscriber(service.endpoint) as feed,
        Link(service.endpoint, plant_name, timeout=30, **SETTINGS) as link,
    ):
        assert next_of(feed, type="loop", plant=plant_name)["settings"]["u_max"] == [5]
        step = partial(link.step, truth={"A": A, "B": B})
        inputs, batches = UnstablePlant().run(step, 300), []
        while not batches or batches[-1]["tick"][-1] < 299:
            batches.append(next_of(feed, type="ticks", plant=plant_name))
    x, u, cost = (np.concatenate([b[name] for b in batches]) for name in ("x", "u", "cost"))
    assert np.array_equal(u, inputs)
    assert cost == pytest.approx((x**2).sum(axis=1) + (u[:, 0] / 5) ** 2)
    assert np.shape(batches[-1]["model"]["B_std"]) == (2, 1)
    assert batches[-1]["truth"] == {"A": A.tolist(), "B": B.tolist()}


def test_the_cost_of_an_angle_is_that_of_the_short_way(service, rig, plant_name):
    with Subscriber(service.endpoint) as feed:
        rig.hello(plant_name, n=1, m=1, x_period=360, Q=3, R=1)
        next_of(feed, type="loop", plant=plant_name)
        [u] = rig.state(0, [359], x_ref=[1])["u"]
        batch = next_of(feed, type="ticks", plant=plant_name)
    assert batch["x"] == [[359]] and batch["cost"] == pytest.approx([3 * 2**2 + u**2])


def test_subscriber_follows_a_restart_to_a_new_port(start_service, tmp_path):
    options = {"bind": f"ipc://{tmp_path}/socket"}
    with Subscriber(options["bind"]) as feed:
        for _ in range(2):
            service = start_service("--telemetry", "tcp://127.0.0.1:0", **options)
            assert next_of(feed, type="service", pid=service.pid) and feed.connected
            service.kill()


def test_listener_that_never_reads_stops_no_tick(service, rig, plant_name):
    with connect_socket(zmq.SUB, service.telemetry, {zmq.SUBSCRIBE: b"", zmq.RCVHWM: 1}) as deaf:
        assert deaf.poll(60_000)
        rig.hello(plant_name, n=32, m=8, method="sw-ofu", candidates=0, depth=1)
        assert all(rig.state(tick, [0.1] * 32)["tick"] == tick for tick in range(2000))
    rig.bye()


def test_metrics_can_be_scraped_and_their_process_ends_with_the_service(start_service, connect):
    service, name = start_service("--metrics", "0"), 'a "quoted"\nname\\'
    rig = connect(service)
    # A slow loop, which does not count as silent while the metrics process starts.
    rig.hello(name, dt=600)
    rig.state(0, [0.1, 0])
    rig.state(1, [None, 0], missed=3)
    wait_until(lambda: scraped(service).get(("ofuctl_ticks_total", name)) == 2)
    found = scraped(service)
    assert found["ofuctl_latency_seconds_count", name] == 2
    assert (found["ofuctl_misses_total", name], found["ofuctl_mode", "hold", name]) == (3, 1)
    (exporter,) = psutil.Process(service.pid).children()
    service.kill()
    wait_until(lambda: not exporter.is_running() or exporter.status() == psutil.STATUS_ZOMBIE)


def test_a_dead_metrics_process_is_replaced_and_no_counter_falls(start_service, connect):
    service = start_service("--metrics", "0")
    rig = connect(service)
    rig.hello("rig")
    rig.state(0, [0.1, 0])
    wait_until(lambda: scraped(service).get(("ofuctl_ticks_total", "rig")))
    (exporter,) = psutil.Process(service.pid).children()
    exporter.kill()
    wait_until(lambda: not exporter.is_running())
    assert scraped(service)["ofuctl_ticks_total", "rig"] == 1
    wait_until(lambda: scraped(service)["ofuctl_metrics_restarts_total",] == 1)
    assert "the metrics process ended (signal 9)" in service.status()["warnings"][0]
    (exporter,) = psutil.Process(service.pid).children()
    assert service.stop() == 0 and not exporter.is_running()


def test_histogram_quantiles_are_near_the_exact_ones():
    histogram, times = Histogram(), np.random.default_rng(0).lognormal(5, 1, 20_000)
    for microseconds in times:
        histogram.add(microseconds)
    for share in (0.5, 0.99):
        assert histogram.quantile(share) == pytest.approx(np.quantile(times, share), rel=0.1)
