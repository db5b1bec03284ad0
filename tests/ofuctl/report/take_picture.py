"""Retake the manual's picture of a report: python -m tests.ofuctl.report.take_picture."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

from ofuctl.service_process import ServiceProcess
from protocol import Link
from protocol.operator import Operator
from tests.ofuctl.recordings.runs import command

PICTURE = Path(__file__).parents[3] / "docs" / "images" / "report.png"
WIDTH, DT = 1200, 0.05
MOTOR = {"x_names": ["speed"], "x_units": ["rpm"], "u_names": ["drive"], "u_units": ["V"]}
ORDERS = {150: {"x_ref": [1800]}, 280: {"manual": [3]}, 330: {"auto": True, "release": True}}


def run_motor(folder):
    """A simulated motor in real time, with an operator at the bench."""
    random, speed = np.random.default_rng(0), 0.0
    limits = {"u_min": 0, "u_max": 12, "x_scale": 200}
    with (
        ServiceProcess("--record", folder) as service,
        Link(service.endpoint, "motor", n=1, m=1, dt=DT, **limits, **MOTOR) as link,
    ):
        link.wait(60)
        operator, began = Operator(service.endpoint, source="the bench"), time.monotonic()
        for tick in range(450):
            time.sleep(max(0, began + tick * DT - time.monotonic()))
            (drive,) = link.step([speed + random.normal(0, 3)], [1200])
            speed += 0.08 * (250 * drive - speed)
            if tick in ORDERS:
                operator.set("motor", **ORDERS[tick])


def take_picture(folder):
    """The top of the report, down to the inputs' plot."""
    run_motor(folder)
    subprocess.check_call(command("report", folder, "--out", folder / "report.html"))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 2000})
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]")
        height = page.locator("#plots section").nth(2).bounding_box()["y"]
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
    Image.open(PICTURE).convert("RGB").quantize(256).save(PICTURE, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        take_picture(Path(scratch))
