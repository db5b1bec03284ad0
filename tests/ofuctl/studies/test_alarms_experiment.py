from ofuctl.studies.alarms import experiment, faults
from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.study import SeedChoice


def test_a_tiny_run_meets_the_targets_and_times_each_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "_BATCHES", ((20, 0.0, 0.05),))
    monkeypatch.setattr(experiment, "LAB_RIGS", ("four tanks",))
    monkeypatch.setattr(experiment, "KINDS", ("motor speed", "Vinante-Luyben column"))
    monkeypatch.setattr(experiment, "CASES", ("a new reading every 3rd tick",))
    with open_runner(tmp_path, 1) as runner:
        targets, broken, healthy = find_experiment("alarms", SeedChoice(1)).run(runner, tmp_path)
    assert [row["verdict"] for row in targets.rows] == ["met"] * 5
    rows = {row["fault"]: row for row in broken.rows}
    assert [row["caught"] for row in broken.rows] == ["1 of 1"] * len(faults.FAULTS)
    assert 5 < rows["the sensor falls off"]["longest_s"] < 50
    assert 205 < rows["the sensor falls off"]["peak_celsius"] < 250
    assert rows["the heater sticks on"]["first_alarm"] == "diverging"
    assert [row["runs"] for row in healthy.rows] == [1, 1, 1, 1, 1, 5]


def test_early_wrong_and_missing_alarms_miss_their_targets():
    early = {"delays_s": {"no_response": -3.0, "unreachable": 9.0}, "trip": "no_response"}
    silent = {"delays_s": {}, "trip": None}
    broken = {name: [early | {"peak": 200}, silent | {"peak": 355}] for name in faults.FAULTS}
    sound = [{"raised": {name: 7}} for name in ("oscillating", "diverging")]
    rows = experiment._targets(broken, sound)
    runs = [2 * len(part) for part in (faults.SENSOR_FAULTS, faults.DEAD_HEATERS)]
    assert [row["measured"] for row in rows] == [runs[0], 355, runs[1], 4, 50]
    assert {row["verdict"] for row in rows} == {"missed"}
