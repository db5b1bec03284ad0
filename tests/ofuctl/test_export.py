"""CSV and .mat files, and the care taken of files that are already there."""

import csv
import re
import shutil
import subprocess
from datetime import datetime

import numpy as np
import pytest
from mcap.reader import make_reader
from scipy.io import loadmat, savemat

from ofuctl.recordings import mat_text
from tests.ofuctl.recordings.runs import ACTED, NAMES, OPERATED, SAMPLE, ticks_of


def test_csv_gives_back_every_number_exactly(eventful, ofuctl, tmp_path):
    rig, path = eventful
    assert ofuctl("export", path, "--out", tmp_path / "run.csv")[0] == 0
    with open(tmp_path / "run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_array_equal([[float(row["x1"])] for row in rows], rig.xs)
    np.testing.assert_array_equal([[float(row["u1"])] for row in rows], rig.us)
    assert [rows[k]["mode"] for k in (0, 100, -1)] == ["normal", "hold", "tripped"]
    assert float(rows[0]["cost"]) == pytest.approx(0.5**2 + rig.us[0][0] ** 2)
    assert [float(rows[k]["B_true1_1"]) for k in (199, 200)] == [-rig.B[0, 0], rig.B[0, 0]]


def test_matrices_keep_their_rows_and_columns(ofuctl, tmp_path):
    ofuctl("export", SAMPLE, "--out", tmp_path / "run.csv")
    ofuctl("export", SAMPLE, "--out", tmp_path / "run.mat")
    A = ticks_of(SAMPLE)["A"]
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["A1_2"], A[:, 0, 1])
    np.testing.assert_array_equal(loadmat(tmp_path / "run.mat")["A"], A)


def test_octave_loads_the_mat_file(ofuctl, tmp_path):
    if shutil.which("octave") is None:
        pytest.skip("needs octave on PATH")
    ofuctl("export", SAMPLE, "--out", tmp_path / "run.mat")
    script = "load run.mat; printf('%d %d %s %s %g', size(x), mode_names{mode(1)}, "
    script += "settings.method, A_true(100, 1, 2))"
    octave = ["octave", "--no-gui", "--norc", "--quiet", "--eval", script]
    assert subprocess.check_output(octave, cwd=tmp_path, text=True) == "100 2 normal sw-ofu 1.5"


@pytest.mark.parametrize(("command", "suffix"), [("export", ".csv"), ("report", ".html")])
def test_no_file_is_replaced_unasked(ofuctl, tmp_path, command, suffix):
    recording = shutil.copy(SAMPLE, tmp_path / "run.mcap")
    mine = tmp_path / f"run{suffix}"
    mine.write_text("mine")
    assert ofuctl(command, recording)[0] == 0
    assert (tmp_path / f"run_2{suffix}").exists()
    status, _, err = ofuctl(command, recording, "--out", mine)
    assert status == 2 and "--force" in err
    assert ofuctl(command, recording, "--out", recording, "--force")[0] == 2
    assert (mine.read_text(), recording.read_bytes()) == ("mine", SAMPLE.read_bytes())
    assert ofuctl(command, recording, "--out", mine, "--force")[0] == 0
    assert mine.stat().st_size > 1000
    assert len(list(tmp_path.iterdir())) == 3


def exported(ofuctl, path, folder):
    assert ofuctl("export", path, "--no-model", "--out", folder / "run.csv")[0] == 0
    with open(folder / "run.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_clock_time_is_that_of_the_files_messages(ofuctl, tmp_path):
    with open(SAMPLE, "rb") as file:
        times = [m.log_time / 1e9 for *_, m in make_reader(file).iter_messages(["/tick"])]
    rows = exported(ofuctl, SAMPLE, tmp_path)
    np.testing.assert_allclose([float(row["unix_time"]) for row in rows], times, rtol=0, atol=2e-6)
    clock = [datetime.fromisoformat(row["clock_time"]).timestamp() for row in rows]
    np.testing.assert_allclose(clock, times, rtol=0, atol=1.1e-3)


def test_names_loads_and_actions_come_after_the_released_columns(ofuctl, tmp_path):
    rows = exported(ofuctl, OPERATED, tmp_path)
    released = SAMPLE.with_suffix(".csv").read_text().split()[0].split(",")
    assert list(rows[0])[: len(released)] == released
    assert [row["x2: time"] for row in rows] == [row["x2"] for row in rows]
    assert rows[70]["u1: u1 [%]"] == "0.5" and rows[70]["mode"] == "manual"
    assert any(name.startswith("x1: =1+1, ") and name.endswith("[°C]") for name in rows[0])
    assert [rows[k]["d1"] for k in (19, 20, 119)] == ["0.25", "-1.0", "0.0"]
    assert [k for k, row in enumerate(rows) if row["action"]] == [40, 60, 80]
    assert "manual" in rows[60]["action"] and "frozen" in rows[60]["action"]
    assert datetime.fromisoformat(rows[80]["action_time"]).timestamp() == ACTED + 80
    # The second state is free, and the operator has changed Q.
    x, u = float(rows[80]["x1"]), float(rows[80]["u1"])
    assert float(rows[80]["cost"]) == pytest.approx(7 * (x - 1) ** 2 + (u / 2) ** 2)


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_cell_is_a_formula_and_rows_split_without_quotes(ofuctl, tmp_path, separator):
    rows = exported(ofuctl, OPERATED, tmp_path)
    lines = (tmp_path / "run.csv").read_text("utf-8").splitlines()
    assert {len(line.split(",")) for line in lines[1:]} == {len(rows[0])}
    cells = [cell for row in csv.reader(lines, delimiter=separator) for cell in row]
    assert any("cmd|" in cell for cell in cells)
    assert not [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)]


def test_octave_gets_names_and_actions_as_text(ofuctl, tmp_path):
    if shutil.which("octave") is None:
        pytest.skip("needs octave on PATH")
    ofuctl("export", OPERATED, "--out", tmp_path / "run.mat")
    script = "load run.mat; printf('%s\\n', x_names{:}, x_units{1}, actions.source{2}); "
    script += "printf('%g ', actions.row, d(21), numel(x_units{2}))"
    octave = ["octave", "--no-gui", "--norc", "--quiet", "--eval", script]
    lines = subprocess.check_output(octave, cwd=tmp_path, encoding="utf-8").splitlines()
    assert lines == [*NAMES["x_names"], "°C", "tester", "41 61 61 81 121 -1 0 "]


@pytest.mark.parametrize("text", ["", "µ°C", "温度 🌡"])
def test_scipy_reads_any_text_back(tmp_path, text):
    savemat(tmp_path / "a.mat", {"first": 1})
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(mat_text.variable("s", {"texts": (text, "a"), "none": (), "k": np.ones(2)}))
    read = loadmat(tmp_path / "a.mat", simplify_cells=True)["s"]
    assert ["".join(each) for each in read["texts"]] == [text, "a"]
    assert (len(read["none"]), read["k"].tolist()) == (0, [1, 1])
