"""What `import ofuctl` loads, and a lab's own protocol.py."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

import ofuctl

ROOT = Path(__file__).parents[1]
STUDY = 'seeds = 2\nplants = ["oven.toml"]\nmethods = [{ method = "auto" }]'


def python(*arguments, folder=ROOT, path=(ROOT,)):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


@pytest.fixture
def lab(tmp_path):
    """A folder whose protocol.py must never be run."""
    (tmp_path / "protocol.py").write_text("open(__file__ + '.ran', 'w').close()")
    yield tmp_path
    assert not (tmp_path / "protocol.py.ran").exists()


def test_link_loads_neither_scipy_nor_numba():
    done = python("-c", "from ofuctl import Link; import sys; print(*sys.modules)")
    loaded = set(done.stdout.split())
    assert "protocol.link" in loaded
    assert not loaded & {"scipy", "numba", "matplotlib", "controller_service", "plant_sim"}


def test_every_public_name_is_there():
    assert [getattr(ofuctl, name).__name__ for name in ofuctl.__all__] == ofuctl.__all__
    assert not hasattr(ofuctl, "Lnik")


@pytest.mark.parametrize("program", ["ofuctl", "controller_service.cli"])
def test_the_command_passes_a_labs_protocol_by(lab, program):
    done = python("-m", program, "--version", folder=lab, path=(lab, ROOT))
    assert done.stdout == f"ofuctl {ofuctl.__version__}\n", done.stderr


def test_so_do_the_services_children(lab, start_service, monkeypatch):
    monkeypatch.chdir(lab)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([".", str(ROOT)]))
    service = start_service("--record", "runs", "--metrics", "0")
    with ofuctl.Link(service.endpoint, "oven", n=1, m=1, timeout=60) as link:
        link.wait(60)
        link.step([1.0])
    with build_opener(ProxyHandler({})).open(service.metrics, timeout=60) as page:
        assert b"ofuctl_loops" in page.read()
    assert service.stop() == 0
    assert list(lab.glob("runs/oven*.mcap"))


def test_so_do_the_workers_of_a_study_with_a_plant_of_the_labs(lab):
    examples = ROOT / "examples" / "scenarios"
    (lab / "oven.py").write_bytes((examples / "oven.py").read_bytes())
    (lab / "oven.toml").write_bytes((examples / "own_class.toml").read_bytes())
    (lab / "study.toml").write_text(STUDY)
    done = python("-m", "ofuctl", "experiment", "study.toml", "--jobs", "2", "--json", folder=lab)
    assert done.returncode == 0, done.stderr
    assert (lab / json.loads(done.stdout)["folder"] / "results.json").is_file()


def test_the_front_door_names_the_clash(lab):
    said = python("-c", "from ofuctl import Link", folder=lab).stderr.splitlines()[-1]
    assert said.startswith(f"ImportError: {lab / 'protocol.py'} clashes") and "rename" in said


def test_it_names_one_that_is_imported_already(tmp_path):
    (tmp_path / "protocol.py").touch()
    done = python("-c", "import protocol; from ofuctl import Link", folder=tmp_path)
    assert f"{tmp_path / 'protocol.py'} clashes" in done.stderr


def test_a_folder_of_documents_named_protocol_is_no_clash(tmp_path):
    (tmp_path / "protocol").mkdir()
    done = python("-c", "from ofuctl import Link", folder=tmp_path)
    assert done.returncode == 0, done.stderr
