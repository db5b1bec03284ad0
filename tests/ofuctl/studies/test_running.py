import csv
import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from matplotlib.image import imread

from ofuctl.studies import jobs
from ofuctl.studies.comparison import compare
from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.study import SeedChoice, parse_study
from protocol.errors import InputError, RunError
from tests.support.waiting import wait_until

# These start several interpreters each, which is slow on a loaded machine.
pytestmark = pytest.mark.timeout(400)

EXPERIMENT = [sys.executable, "-P", "-m", "ofuctl", "experiment"]
OWN_PLANT = """
class Rig:
    x = [1.0]

    def describe(self):
        return {"n": 1, "m": 1}

    def read(self):
        return self.x

    def write(self, u):
        self.x = [0.5 * self.x[0] + u[0]]
"""


def run_in_process(folder, table, seeds=3):
    with open_runner(folder, 1) as runner:
        outcomes = compare(parse_study(table, SeedChoice(seeds), folder), runner)
    return runner, [outcome.costs.tolist() for outcome in outcomes]


def test_only_new_seeds_settings_plants_or_code_are_computed_again(tmp_path, monkeypatch):
    table = {"plants": ["switching"], "methods": [{"method": "sw-ofu"}]}
    runner, costs = run_in_process(tmp_path, table)
    assert runner.computed == 6
    runner, again = run_in_process(tmp_path, table)
    assert (runner.computed, again) == (0, costs)
    assert run_in_process(tmp_path, table, seeds=4)[0].computed == 2
    assert run_in_process(tmp_path, table | {"settings": {"window": 9}})[0].computed == 3
    noisier = {"plants": [{"base": "switching", "plant": {"noise": 0.2}}]}
    assert run_in_process(tmp_path, table | noisier)[0].computed == 6
    monkeypatch.setattr(jobs, "_code_digest", lambda: "another version")
    assert run_in_process(tmp_path, table)[0].computed == 6


def test_editing_a_plants_python_file_discards_its_runs(tmp_path):
    source = tmp_path / "studied_rig.py"
    source.write_text(OWN_PLANT)
    plant = {"ticks": 5, "plant": {"kind": "python", "class": "studied_rig:Rig"}}
    table = {"plants": [plant], "methods": ["zero"]}
    assert [run_in_process(tmp_path, table)[0].computed for _ in range(2)] == [3, 0]
    source.write_text(OWN_PLANT.replace("0.5", "0.6"))
    assert run_in_process(tmp_path, table)[0].computed == 3


def test_a_damaged_store_is_named(tmp_path):
    (tmp_path / "runs.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="delete it"), open_runner(tmp_path, 1):
        pass


def stored_runs(folder):
    address = f"file:{folder / 'runs.sqlite'}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as store:
        return dict(store.execute("SELECT key, result FROM runs"))
    return {}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """The paper's study on a few seeds, through joblib's worker processes."""
    folder = tmp_path_factory.mktemp("paper")
    command = [*EXPERIMENT, "paper", "--seeds", "2", "--jobs", "2", "--json"]
    done = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, check=True)
    assert b"48/48" in done.stderr
    return folder / "ofuctl-paper", json.loads(done.stdout)


def environment():
    return os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}


def test_the_paper_study_writes_the_same_numbers_in_every_form(paper):
    folder, printed = paper
    assert len(printed["costs"]) == 3 * 8
    assert json.loads((folder / "results.json").read_text())["costs"] == printed["costs"]
    with (folder / "runs.csv").open() as file:
        runs = list(csv.DictReader(file))
    for row in printed["costs"]:
        same = [r for r in runs if (r["plant"], r["method"]) == (row["plant"], row["method"])]
        assert row["mean"] == pytest.approx(sum(float(run["cost"]) for run in same) / 2)
        assert row["mean_ratio"] >= 1
    assert "| switching | SW-OFU |" in (folder / "results.md").read_text()
    assert imread(folder / "figure.png").std() > 0.05


def test_a_dask_cluster_gives_identical_results(paper, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "env": environment()}
    with distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster:
        where = ["--scheduler", cluster.scheduler_address, "--out", tmp_path]
        subprocess.run([*EXPERIMENT, "paper", "--seeds", "2", *where], check=True)
        with distributed.Client(cluster) as client:
            tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks.values()) > 0
    for name in ("runs.csv", "results.json"):
        assert (tmp_path / name).read_bytes() == (paper[0] / name).read_bytes()


def test_an_absent_scheduler_is_named(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(jobs, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError, match=address), open_runner(tmp_path, scheduler=address):
            pass


@pytest.mark.parametrize(("how", "processes"), [(signal.SIGINT, "2"), (signal.SIGKILL, "1")])
def test_an_interrupted_study_keeps_its_finished_runs(paper, tmp_path, how, processes):
    # Far more seeds than can finish before the signal comes.
    command = [*EXPERIMENT, "paper", "--seeds", "400", "--jobs", processes, "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as study:
        try:
            wait_until(lambda: len(stored_runs(tmp_path)) >= 40, timeout=300)
        finally:
            os.killpg(study.pid, how)
        errors = study.communicate()[1].decode()
    if how == signal.SIGINT:
        assert study.returncode == 1
        assert "the same command carries on" in errors
        assert "Traceback" not in errors
    with open_runner(tmp_path, 1) as runner:
        find_experiment("paper", SeedChoice(2)).run(runner, tmp_path)
    assert runner.reused >= 1
    assert (tmp_path / "runs.csv").read_bytes() == (paper[0] / "runs.csv").read_bytes()
