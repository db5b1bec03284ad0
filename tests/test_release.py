"""Each release, installed from the history, against today's code."""

import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

from controller_service.service.config import Config
from ofuctl.bridge.config import load_bridge
from ofuctl.studies.study import SeedChoice, parse_study
from plant_sim import load_scenario
from protocol.files import read_toml
from protocol.moved import name_today
from tests.support import released_rig
from tests.support.processes import ofuctl

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1": "3d4e23d", "0.2.0": "18634b5"}
# Internal modules that have no one successor, and the packages of kernels, which change freely.
GONE = (
    "controller_service.estimation.",
    "controller_service.lag",
    "controller_service.methods.",
    "controller_service.numerics.",
    "controller_service.planning.",
    "protocol.guard",
)


@pytest.fixture(scope="session", params=RELEASES)
def source(request, tmp_path_factory):
    git = ["git", "-C", ROOT, "archive", "--format=zip", RELEASES[request.param]]
    if not shutil.which("git") or (done := subprocess.run(git, capture_output=True)).returncode:
        pytest.skip("needs a clone with its history")
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    return folder


@pytest.fixture(scope="session")
def site(source, tmp_path_factory):
    """Its kernels are cached under the digest of their source, so they compile once a machine."""
    folder = tmp_path_factory.mktemp("site")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-compile"]
    options = ["--no-deps", "--no-build-isolation", "--target", folder]
    subprocess.run([*pip, *options, source], check=True)
    return folder


def under(code):
    return {"env": os.environ | {"PYTHONPATH": str(code)}, "stdout": subprocess.PIPE, "text": True}


def run_rig(code, *arguments):
    command = [sys.executable, "-P", released_rig.__file__, *arguments]
    return json.loads(subprocess.run(command, check=True, **under(code)).stdout)


def assert_controlled(seen):
    assert (seen["x"], seen["mode"]) == (pytest.approx(50, abs=1), "normal")
    assert seen["too_hot"] == seen["cooled"] == [5, "tripped"]
    assert "oven" in seen["status"] and "tripped" in seen["status"]
    assert seen["after_reset"] == [pytest.approx(50, abs=1), "normal"]


def test_its_link_and_commands_work_with_todays_service(site, start_service):
    assert_controlled(run_rig(site, "control", start_service().endpoint))


@pytest.mark.timeout(900)
def test_todays_link_works_with_its_service_and_what_that_stored_opens(
    site, start_service, tmp_path
):
    keeping = ["--state", tmp_path / "state"]
    serve = [sys.executable, "-P", site / "bin" / "ofuctl", "serve", "--json", *keeping]
    serve += ["--bind", "tcp://127.0.0.1:0", "--record", tmp_path]
    with subprocess.Popen(serve, **under(site)) as old:
        try:
            endpoint = json.loads(old.stdout.readline())["endpoint"]
            assert_controlled(run_rig(ROOT, "control", endpoint))
        finally:
            old.terminate()

    seen = run_rig(ROOT, "control", start_service(*keeping).endpoint)
    assert seen["resumed"]
    assert_controlled(seen)

    (recording,) = tmp_path.glob("oven*.mcap")
    for command in ("export", "report"):
        done = ofuctl(command, recording)
        assert done.returncode == 0, done.stderr
    assert len(recording.with_suffix(".csv").read_text().splitlines()) == 1 + 402

    x = run_rig(site, "store", tmp_path / "oven.pickle")["x"]
    controller = pickle.loads((tmp_path / "oven.pickle").read_bytes())
    # It takes 37.5 to hold 50, which a controller that had lost its model would not know.
    assert controller.step([x], [50.0])[0] == pytest.approx(37.5, abs=5)
    assert released_rig.heat(controller.step, 50, x) == pytest.approx(50, abs=1)


def test_its_script_starts_todays_command(site):
    script = [sys.executable, "-P", site / "bin" / "ofuctl", "--version"]
    assert subprocess.run(script, check=True, **under(ROOT)).stdout.startswith("ofuctl 0.")


def test_its_configuration_files_load(source):
    loaders = {
        "deploy": lambda path: Config.load(path, {}),
        "examples/bridge": load_bridge,
        "examples/scenarios": load_scenario,
    }
    for folder, load in loaders.items():
        assert [load(path) for path in (source / folder).glob("*.toml")]
    for path in (source / "examples/studies" / name for name in ("hard-plants", "window-length")):
        assert parse_study(read_toml(path.with_suffix(".toml")), SeedChoice(), path.parent)


def test_each_of_its_modules_is_todays_own(source):
    names = [
        ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__")
        for package in ("controller_service", "plant_sim", "protocol")
        for path in (source / package).rglob("*.py")
    ]
    kept = [name for name in names if not name.startswith(GONE) and "__main__" not in name]
    assert len(kept) > 100
    assert [name for name in kept if find_spec(name) is None] == []
    for name in kept:
        assert import_module(name) is import_module(name_today(name) or name)


def test_its_public_names_are_there():
    public = {
        "controller_service": "Controller Model warm_up",
        "plant_sim": "Plant PlantFault Run Scenario Simulation all_knowing load_scenario simulate",
        "plant_sim.runner": "run_plant",
        "protocol.clock": "TickClock",
        "protocol.errors": "InputError RunError SettingsError",
        "protocol.law": "Law",
        "protocol.settings": "Settings",
    }
    for module, names in public.items():
        assert all(hasattr(import_module(module), name) for name in names.split()), module
