"""Retake the README's picture from a demo run: python -m tests.ofuctl.report.take_picture."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from tests.ofuctl.recordings.runs import command

PICTURE = Path(__file__).parents[3] / "docs" / "images" / "report.png"
WIDTH = 1200


def take_picture(folder):
    """The top of the report, down to the model's plots."""
    demo = subprocess.check_output(command("demo", "--ticks", 400, "--out", folder, "--json"))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 2000})
        page.goto(Path(json.loads(demo)["report"]).as_uri())
        page.wait_for_selector("body[data-drawn]")
        height = page.locator(".matrices").bounding_box()["y"]
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
    Image.open(PICTURE).convert("RGB").quantize(256).save(PICTURE, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        take_picture(scratch)
