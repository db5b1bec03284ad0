"""CSV and .mat files, and the care taken of files that are already there."""

import csv
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

from tests.ofuctl.recordings.runs import SAMPLE, ticks_of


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
