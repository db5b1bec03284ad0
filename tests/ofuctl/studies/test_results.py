import csv
import json

import numpy as np
import pytest
from matplotlib.image import imread

from ofuctl.results.tables import Table, claim_folder, shown, target, write_tables
from ofuctl.studies.comparison import Outcome, compare, cost_table
from ofuctl.studies.figure import draw
from ofuctl.studies.jobs import open_runner
from ofuctl.studies.statistics import median_band, power_law
from ofuctl.studies.study import Entry, SeedChoice, Study, parse_study
from protocol.errors import InputError


def outcome(costs, best=None, label="auto", plant="rig"):
    def running(totals):
        return np.array(totals, dtype=float)[:, None] * [0.5, 1]

    entry = Entry(plant, label, label, "auto", {})
    return Outcome(entry, np.array([1.0, 2.0]), running(costs), best and running(best))


def test_summary_of_known_costs_with_an_overflow():
    study = Study({}, [], range(10), 100)
    finite, overflowed = ([*range(1, 9), 201, last] for last in (263, np.inf))
    rows = cost_table(study, [outcome(finite, [2] * 10), outcome(overflowed)]).rows
    figures = ("median", "mean", "p90", "max", "diverged_percent", "mean_ratio")
    assert [rows[0][name] for name in figures] == pytest.approx([5.5, 50, 201, 263, 20, 25])
    assert [rows[1][name] for name in figures[:5]] == [5.5, np.inf, 201, np.inf, 10]


def test_every_method_meets_the_same_noise(tmp_path):
    # With B = 0 no input matters, so the states of all methods must agree.
    plant = {"ticks": 30, "plant": {"A": 0.5, "B": 0, "noise": 1}}
    study = parse_study({"plants": [plant], "methods": ["zero", "fixed-lqr"]}, SeedChoice(4))
    with open_runner(tmp_path, 1) as runner:
        best, *others = compare(study, runner)
    assert len(set(best.costs)) == 4
    for other in others:
        np.testing.assert_array_equal(other.running, best.running)


def test_the_band_holds_the_true_median_95_times_in_100():
    _, low, high = median_band(np.random.default_rng(0).standard_cauchy((200, 4000)))
    assert 0.94 < ((low <= 0) & (high >= 0)).mean() < 0.975


def test_a_known_exponent_is_recovered_within_its_interval():
    rng, sizes = np.random.default_rng(0), np.array([1e3, 1e4, 1e5])
    exponent, low, high = power_law(sizes, [t**0.7 * rng.gamma(9, size=50) for t in sizes])
    assert low < exponent < high
    assert low < 0.7 < high < low + 0.1


def test_the_figure_survives_overflows_and_names_that_look_like_mathematics(tmp_path):
    outcomes = [
        outcome([1, 2, np.inf], [1, 1, 1], label=r"$\oops$", plant=r"$\frac{$"),
        outcome([np.inf] * 3, label="_hidden"),
        outcome([0, 0, 0], [0, 0, 0], plant="at rest"),
    ]
    draw(tmp_path / "figure.png", outcomes)
    assert imread(tmp_path / "figure.png").std() > 0.05


def test_names_stay_text_in_every_format(tmp_path):
    name = "=1+1|<b>*"
    write_tables(tmp_path, [Table("costs", "Costs", [{"plant": name, "mean": float("inf")}])])
    assert r"| =1+1\|\<b>\* | inf |" in (tmp_path / "results.md").read_text()
    with (tmp_path / "costs.csv").open() as file:
        assert list(csv.DictReader(file)) == [{"plant": f"'{name}", "mean": "inf"}]
    saved = json.loads((tmp_path / "results.json").read_text())
    assert saved == {"version": 1, "costs": [{"plant": name, "mean": None}]}


def test_numbers_are_short_and_a_nan_meets_no_target():
    assert [shown(v) for v in (10.44, 999.7, 5.01e8, 2e-7, 7)] == [
        "10.4",
        "1,000",
        "5.01e8",
        "2e-7",
        "7",
    ]
    verdicts = [target("", value, "≤", 3)["verdict"] for value in (3, 3.01, float("nan"))]
    assert verdicts == ["met", "missed", "missed"]


def test_results_never_land_on_other_files(tmp_path):
    claim_folder(tmp_path / "out", "experiment paper")
    claim_folder(tmp_path / "out", "experiment paper")
    with pytest.raises(InputError, match="holds the results of 'experiment paper'"):
        claim_folder(tmp_path / "out", "bench")
    with pytest.raises(InputError, match="holds other files"):
        claim_folder(tmp_path, "bench")
