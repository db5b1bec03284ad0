import json
import signal
import subprocess
import sys

import pytest

from controller_service import Controller
from plant_sim import all_knowing, load_scenario, simulate
from tests.support.waiting import wait_until

COMMAND = [sys.executable, "-P", "-m", "ofuctl", "plant"]
LOGGING_RIG = """
from pathlib import Path

class Rig:
    def describe(self):
        return {"n": 1, "m": 1, "u_min": 1, "u_max": 9, "u_safe": 7}
    def read(self):
        print("noise on standard output")
        return 1.0
    def write(self, u):
        Path(__file__).with_name("input").write_text(str(u[0]))
    def stop(self, u_safe):
        Path(__file__).with_name("input").write_text(f"stopped at {u_safe[0]}")
"""


def ofuctl_plant(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, check=False)


@pytest.fixture
def plant(service, plant_name):
    def run(line):
        return ofuctl_plant(*line.split(), "--connect", service.endpoint, "--name", plant_name)

    return run


@pytest.fixture
def start_plant():
    processes = []

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([*COMMAND, *arguments], **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def nowhere(tmp_path_factory):
    return f"ipc://{tmp_path_factory.mktemp('s')}/service"


def test_lockstep_over_sockets_costs_what_it_does_in_process(plant):
    done = plant("frequent --lockstep --ticks 250 --seed 3 --method sw-ofu --json")
    result = json.loads(done.stdout)
    scenario = load_scenario("frequent")
    twin = scenario.build(3)
    controller = Controller(**twin.settings, method="sw-ofu")
    run = simulate(twin, controller.step, 250, controller.start_episode)
    assert result["cost"] == pytest.approx(run.cost.sum(), rel=1e-12)
    assert result["all_knowing_cost"] == pytest.approx(all_knowing(scenario, 3, 250).cost.sum())
    assert (done.returncode, result["episodes"], result["missed"]) == (0, 3, 0)


def test_lockstep_repeats_under_every_kind_of_fault(plant):
    chances = ["loss", "duplicates", "reordering", "nan", "spikes", "stuck"]
    faults = [f"{name}=0.03" for name in chances] + ["outage_rate=0.01", "outage_ticks=5"]
    faults += ["saturation=1", "jitter=0.001"]
    line = "laplacian --lockstep --json --fault " + " --fault ".join(faults)
    first, again = (json.loads(plant(line).stdout) for _ in range(2))
    assert first["cost"] == again["cost"] is not None
    assert first["faults"].keys() == {*chances, "outage_ticks", "saturation"}
    unanswerable = sum(first["faults"][name] for name in ("loss", "reordering", "outage_ticks"))
    assert first["missed"] == unanswerable


def test_replies_delayed_past_the_deadline_are_never_applied(plant):
    result = json.loads(plant("uav --rate 200 --ticks 60 --fault delay=0.007 --json").stdout)
    assert (result["ticks"], result["missed"], result["modes"].keys()) == (60, 60, {"safe"})
    assert result["late"] > 0


def test_each_limit_that_is_passed_is_named_and_exits_1(plant):
    run = "laplacian --lockstep --ticks 100 --fault loss=0.1 "
    beyond = plant(run + "--max-miss-rate 0.01 --max-p99-us 1 --max-cost 1 --max-cost-ratio 0.1")
    assert beyond.returncode == 1
    for name in ("miss_rate", "p99_us", "cost", "cost_ratio"):
        assert f" {name} is " in beyond.stderr
    assert "all-knowing" in beyond.stdout
    assert plant(run + "--max-miss-rate 0.5 --max-p99-us 1e8 --max-cost 1e300").returncode == 0


def test_a_limit_that_cannot_be_measured_does_not_pass(plant):
    done = plant("uav --lockstep --ticks 5 --fault loss=1 --max-p99-us 1e8")
    assert (done.returncode, "could not be measured" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("number", "pace"), [(signal.SIGINT, "--rate=0.001"), (signal.SIGTERM, "--lockstep")]
)
def test_a_signal_idle_or_busy_leaves_u_safe(
    service, plant_name, start_plant, tmp_path, number, pace
):
    (tmp_path / "rig.py").write_text(LOGGING_RIG)
    where = ["--connect", service.endpoint, "--name", plant_name]
    process = start_plant(f"{tmp_path}/rig.py:Rig", pace, "--ticks=0", "--json", *where)
    wait_until((tmp_path / "input").exists)
    process.send_signal(number)
    output, errors = process.communicate(timeout=60)
    assert (tmp_path / "input").read_text() == "stopped at 7.0"
    assert (process.returncode, json.loads(output)["interrupted"]) == (0, True)
    assert "Traceback" not in errors


def test_the_plant_may_start_before_the_controller(start_plant, start_service, nowhere):
    process = start_plant("switching", "--lockstep", "--json", "--connect", nowhere)
    assert "waiting for a controller" in process.stderr.readline()
    start_service(bind=nowhere)
    result = json.loads(process.communicate()[0])
    assert (result["ticks"], result["missed"]) == (100, 0)


def test_no_controller_is_a_clear_failure(nowhere):
    done = ofuctl_plant("switching", "--connect", nowhere, "--wait", "0.1")
    assert (done.returncode, "no controller answered" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("switching --rate 10 --lockstep", "not both"),
        ("switching --rate nan", "positive"),
        ("switching --fault los=0.1", "did you mean 'loss'"),
        ("switching --max-miss-rate 5", "from 0 to 1"),
        ("tclab --max-cost-ratio 3", "only a linear plant"),
    ],
)
def test_wrong_use_exits_2(line, message, nowhere):
    done = ofuctl_plant(*line.split(), "--connect", nowhere)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_the_list_names_the_papers_systems():
    assert json.loads(ofuctl_plant("--list", "--json").stdout).keys() > {"switching", "slow"}
