from pathlib import Path

import pytest

from ofuctl.studies.experiments import find_experiment
from ofuctl.studies.study import SeedChoice, load_study, parse_study
from protocol.errors import InputError

EXAMPLE = Path(__file__).parents[3] / "examples" / "studies" / "window-length.toml"
SMALLEST = {"plants": ["slow"], "methods": [{"method": "auto"}]}


def test_the_version_1_example_opens_from_any_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    study = load_study(EXAMPLE, SeedChoice(first=7))
    assert list(study.plants) == ["slow", "ageing-motor", "noisy slow"]
    assert study.seeds == range(7, 57)
    assert len(study.entries) == 3 * 6


def test_a_grid_is_a_product_and_wins_over_shared_settings():
    method = {"method": "sw-ofu", "ridge": 2, "grid": {"window": [5, 9], "depth": [3, 4]}}
    table = SMALLEST | {"methods": [method], "settings": {"ridge": 1, "window": 7, "delta": 0.1}}
    entries = parse_study(table, SeedChoice()).entries
    assert len({entry.label for entry in entries}) == 4
    assert entries[1].label == "sw-ofu window=5 depth=4"
    assert entries[1].settings == {"ridge": 2, "window": 5, "depth": 4, "delta": 0.1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "did you mean 'seeds'"),
        ({"seeds": 0}, "seeds"),
        ({"plants": []}, "plants"),
        ({"plants": ["slov"]}, "did you mean 'slow'"),
        ({"plants": ["slow", "slow"]}, "two plants are called 'slow'"),
        ({"methods": [{"method": "tompson"}]}, "did you mean 'thompson'"),
        ({"methods": ["auto", "auto"]}, "two methods are called 'auto'"),
        ({"methods": [{"method": "sw-ofu", "windw": 5}]}, "did you mean 'window'"),
        ({"methods": [{"method": "sw-ofu", "window": [5, 9]}]}, "grid.window"),
        ({"methods": [{"method": "sw-ofu", "grid": {"window": [5, 0]}}]}, "window=0 on slow"),
        ({"methods": [{"method": "sw-ofu", "grid": {"window": []}}]}, "grid.window"),
        ({"methods": [{"method": "auto", "seed": 1}]}, "the study sets seed"),
        ({"methods": [{"method": "auto", "plants": ["uav"]}]}, "unknown plant 'uav'"),
        ({"methods": [{"method": "thompson", "forgetting": 2}]}, "forgetting"),
        ({"methods": [{"method": "zero", "ridge": 1}]}, "takes no settings"),
        ({"methods": ["fixed-lqr"], "plants": [{"base": "slow", "input_delay": 1}]}, "delay"),
        ({"methods": [{"method": "auto", "grid": {"ridge": [1] * 9000}}]}, "beyond the limit"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(change, message):
    with pytest.raises(InputError, match=message):
        parse_study(SMALLEST | change, SeedChoice())


def test_a_misspelt_or_absent_study_is_named(tmp_path):
    with pytest.raises(InputError, match="did you mean 'paper'"):
        find_experiment("papre", SeedChoice())
    with pytest.raises(InputError, match="cannot read"):
        find_experiment(str(tmp_path / "absent.toml"), SeedChoice())
