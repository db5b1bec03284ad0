"""Retake the panel's picture, in ten minutes: python -m tests.ofuctl.watch.take_picture."""

import shutil
import subprocess
import time
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from ofuctl.service_process import ServiceProcess
from protocol.operator import Operator
from tests.ofuctl.watch.serving import watching
from tests.support.processes import OFUCTL

PICTURE = Path(__file__).parents[3] / "docs" / "images" / "panel.png"
WIDTH = 1200
NAMES = {"x_names": "nozzle", "x_units": "°C", "u_names": "heater", "u_units": "duty"}


def take_picture():
    """The simulated hotend in real time, from cold and with no model."""
    changes = [f'--set=controller.{name}=["{text}"]' for name, text in NAMES.items()]
    with ServiceProcess() as service, watching(service.endpoint, "--operate") as watch:
        command = [*OFUCTL, "plant", "hotend", "--rate", str(1 / 0.3), *changes]
        with subprocess.Popen([*command, "--connect", service.endpoint]) as plant:
            try:
                time.sleep(400)
                Operator(service.endpoint, source="a script").set("hotend", x_ref=[215])
                time.sleep(180)
                photograph(watch.url)
            finally:
                plant.terminate()
    Image.open(PICTURE).convert("RGB").quantize(256).save(PICTURE, optimize=True)


def photograph(url):
    """The top of the page, down to the trend of the input."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 1200})
        page.goto(url)
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        page.wait_for_selector("#numbers:not(.stale)")
        page.wait_for_selector("#learned dl")
        height = page.locator("#trends section").last.bounding_box()["y"]
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})


if __name__ == "__main__":
    take_picture()
