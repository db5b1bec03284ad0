"""The light install of deploy/rig, with nothing on its path but what it declares.

Set OFUCTL_RIG_PYTHON to the Python of a real install, with the modbus extra, to test that instead.
"""

import json
import os
import subprocess
import sys
import tomllib
import zipfile
from contextlib import closing
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.ofuctl.bridge.devices import ModbusPlant, write_config

ROOT = Path(__file__).parents[1]
RIG, FULL = (
    tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    for folder in (ROOT / "deploy/rig", ROOT)
)


def link_in(site, requirements):
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            found = distribution(requirement.name)
            for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(found.locate_file(top))
            link_in(site, found.requires or ())


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    site = tmp_path_factory.mktemp("rig-side")
    if given := os.environ.get("OFUCTL_RIG_PYTHON"):
        command = [given, "-I"]
    else:
        # By way of a source distribution, which shows that both kinds of build work.
        build = [sys.executable, "-m", "build", "--no-isolation", "-o", site, ROOT / "deploy/rig"]
        subprocess.run(build, check=True, capture_output=True)
        zipfile.ZipFile(next(site.glob("*.whl"))).extractall(site)
        link_in(site, RIG["dependencies"] + RIG["optional-dependencies"]["modbus"])
        command = [sys.executable, "-S", "-E"]

    def run(*arguments, status=0):
        line = [*command, *map(str, arguments)]
        done = subprocess.run(line, cwd=site, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    return run


def test_a_rig_is_run_and_operated_from_it(python, start_service, tmp_path):
    def ofuctl(*arguments, **expected):
        return python("-m", "ofuctl", *arguments, **expected)

    assert "rig side" in ofuctl("--version")
    for name in ("server", "clients/rig"):
        ofuctl("keygen", tmp_path / name)
    service = start_service(
        "--key", tmp_path / "server.key_secret", "--allow", tmp_path / "clients"
    )
    server_key, client_key = str(tmp_path / "server.key"), str(tmp_path / "clients/rig.key_secret")
    connect = (
        "--connect",
        service.endpoint,
        "--server-key",
        server_key,
        "--client-key",
        client_key,
    )
    with closing(ModbusPlant()) as plc:
        config = write_config(tmp_path, dt=0.1, modbus=plc.table())
        assert json.loads(ofuctl("bridge", config, "--ticks", 5, "--json", *connect))["ticks"] == 5
        assert plc.u == 0.5
    program = f"""
import subprocess, sys, protocol
from ofuctl import Link
assert Link is protocol.Link
def ofuctl(*words):
    flags = ["-S", "-E"] if sys.flags.no_site else ["-I"]
    subprocess.run([sys.executable, *flags, "-m", "ofuctl", *words, *{connect}], check=True)
    return link.step([1.0])[0], link.mode
keys = dict(server_key={server_key!r}, client_key={client_key!r})
with Link({service.endpoint!r}, "oven", n=1, m=1, u_safe=0.25, timeout=60, **keys) as link:
    link.wait(60)
    link.step([1.0])
    ofuctl("status")
    assert ofuctl("set", "oven", "--manual", "0.75") == (0.75, "manual")
    assert ofuctl("stop", "oven") == (0.25, "tripped")
    assert ofuctl("reset", "oven")[1] != "tripped"
"""
    assert "oven" in python("-c", program)

    for command in (["serve"], ["demo"], ["report", config]):
        said = ofuctl(*command, status=2)
        assert "needs the full install" in said and "Traceback" not in said
    assert "needs the full install" in python("-c", "from ofuctl import Controller", status=1)


def test_it_asks_for_nothing_that_the_full_install_lacks():
    def names(project):
        return {Requirement(text).name for text in project["dependencies"]}

    assert names(RIG) <= names(FULL)
    assert RIG["optional-dependencies"].items() <= FULL["optional-dependencies"].items()
