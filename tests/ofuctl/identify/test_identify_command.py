import errno
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from ofuctl.cli.main import build_app
from ofuctl.export import write_csv
from ofuctl.recordings.reader import Recording
from protocol import Link
from protocol.errors import InputError
from tests.ofuctl.identify.plants import answer, sensed, steps
from tests.ofuctl.recordings.runs import SAMPLE

COLUMNS = ("--states", "angle", "--inputs", "volts")


def write_log(path, gain=0.5, rows=300):
    """Two lags in a row, of which only the second is measured."""
    hidden = angle = 0.0
    lines = ["Time (ms),volts,angle"]
    for k, volts in enumerate(np.random.default_rng(0).normal(size=rows)):
        lines.append(f"{20 * k},{volts},{angle}")
        hidden, angle = 0.8 * hidden + gain * volts, 0.9 * angle + hidden + 0.1 * volts
    path.write_text("\n".join(lines))
    return path


def identify(*arguments):
    arguments = ["identify", *map(str, arguments), "--json"]
    return json.loads(CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout)


def run(*arguments):
    command = [sys.executable, "-P", "-m", "ofuctl", "identify", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_serve_takes_the_config(here, start_service):
    name = 'rig "2" ü'
    result = identify(write_log(here / "log.csv"), *COLUMNS, "--plant", name)
    assert (result["rows"], result["dt"], result["input_rich"]) == (300, 0.02, True)
    assert np.shape(result["A"]) == np.shape(result["B"]) == (1, 1)
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")
    with Link(start_service(result["config"]).endpoint, name, n=1, m=1) as link:
        assert link.wait(30)
        assert link.settings.dt == 0.02
        assert link.settings.model.as_dict() == result["model"]
        assert link.settings.model.A_past.item() == pytest.approx(-0.72)


def test_serve_takes_a_model_in_blocks(here, start_service):
    volts = steps(3000, 300)
    log = np.c_[np.arange(3000) / 10, volts, sensed(answer(volts, [100], dead=80, gain=4), 0.05)]
    np.savetxt("log.csv", log, delimiter=",", header="time (s),volts,angle")
    result = identify("log.csv", *COLUMNS)
    assert result["stride"] > 1 and result["fitted_by"] == "simulation"
    assert result["response"]["dead_time"] == [[pytest.approx(8, rel=0.05)]]
    assert result["free_run"]["rms"][0] < 0.06 < result["free_run_per_tick"]["rms"][0]
    with Link(start_service(result["config"]).endpoint, "rig", n=1, m=1) as link:
        assert link.wait(30)
        assert link.settings.model.as_dict() == result["model"]


def test_a_recording_gives_the_plant_as_it_was_really_driven(here, start_service):
    service = start_service("--record", str(here / "runs"))
    x, applied = 0.0, None
    with Link(service.endpoint, "shadow", n=1, m=1, method="sw-ofu", timeout=30) as link:
        assert link.wait(30)
        for tick, drive in enumerate(np.random.default_rng(0).normal(size=120)):
            if tick == 40:
                link.skip(3)
                x += 5
            if tick == 80:
                link.start_episode()
                x = -4.0
            link.step(None if tick == 20 else x, u_applied=applied)
            x, applied = 0.9 * x + 0.3 * drive, drive
    service.stop()
    result = identify(next((here / "runs").glob("*.mcap")), "--no-plot")
    assert (result["rows"], result["gaps"]) == (120, 2)
    np.testing.assert_allclose([result["A"], result["B"]], [[[0.9]], [[0.3]]])
    assert '[plants."shadow"]' in Path(result["config"]).read_text()

    write_csv(Recording(next((here / "runs").glob("*.mcap"))), here / "run.csv", model=True)
    text = (here / "run.csv").read_text()
    (here / "resaved.csv").write_text(text.replace(",", ";").replace(".", ","))
    for arguments in (
        ["run.csv"],
        ["run.csv", "--states", "x1", "--inputs", "u_applied1"],
        ["resaved.csv", "--states", "5", "--inputs", "U1", "--time", "time"],
    ):
        exported = identify(*arguments, "--no-plot")
        for key in ("model", "rows", "gaps", "dt", "warnings"):
            assert exported[key] == result[key]
    with pytest.raises(InputError, match="one input"):
        identify("run.csv", "--inputs", "u1,u_applied1")


def test_an_export_of_the_first_release_gives_its_recordings_model(here):
    recorded = identify(SAMPLE, "--no-plot")
    exported = identify(SAMPLE.with_suffix(".csv"), "--no-plot", "--dt", recorded["dt"] or 1)
    assert exported["model"] == recorded["model"]


def test_one_state_fitted_worse_than_nothing_changes_warns(here):
    random = np.random.default_rng(0)
    volts, angle, drift = random.normal(size=100), np.zeros(100), random.normal(size=100).cumsum()
    for k in range(99):
        angle[k + 1] = 0.5 * angle[k] + volts[k]
    np.savetxt("log.csv", np.c_[volts, angle, drift], delimiter=",", header="volts,angle,drift")
    result = identify("log.csv", "--states", "angle,drift", "--inputs", "volts", "--no-plot")
    assert result["held_out"]["ratio"] < 0.9
    (warning,) = result["warnings"]
    assert """'drift' worse than "nothing changes\"""" in warning
    assert warning in Path(result["config"]).read_text()


def test_repeated_runs_overwrite_nothing(here):
    (here / "log-model.toml").write_text("mine")
    log = write_log(here / "log.csv")
    first, again = identify(log, *COLUMNS), identify(log, *COLUMNS)
    other = identify(write_log(log, gain=0.7), *COLUMNS, "--no-plot")
    names = [result["config"] for result in (first, again, other)]
    assert names == ["log-model-2.toml", "log-model-2.toml", "log-model-3.toml"]
    assert (here / "log-model.toml").read_text() == "mine"


def test_out_replaces_a_file_only_when_forced_and_never_the_log(here):
    log, mine = write_log(here / "log.csv"), here / "mine.toml"
    mine.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        identify(log, *COLUMNS, "--no-plot", "--out", mine)
    with pytest.raises(InputError, match="the log itself"):
        identify(log, *COLUMNS, "--no-plot", "--out", log, "--force")
    assert mine.read_text() == "mine"
    identify(log, *COLUMNS, "--no-plot", "--out", mine, "--force")
    assert "[defaults.model]" in mine.read_text()


def test_a_read_only_folder_sends_the_files_elsewhere(here, tmp_path_factory, monkeypatch):
    log, real_open = write_log(here / "log.csv"), Path.open

    # Permissions do not stop root, as which tests often run.
    def refusing_open(path, mode="r", *more, **options):
        if "r" not in mode and path.resolve().parent == here:
            raise OSError(errno.EROFS, "Read-only file system")
        return real_open(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", refusing_open)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("elsewhere")))
    result = identify(log, *COLUMNS, "--no-plot")
    assert Path(result["config"]).is_file()
    assert "Read-only" in result["notes"][-1]


def test_the_summary_and_the_exit_statuses(tmp_path):
    log = write_log(tmp_path / "log.csv")
    done = run(log, *COLUMNS, "--no-plot", "--out", tmp_path / "rig.toml")
    assert done.returncode == 0
    for expected in ("300 read", "0.02 s", "nothing changes", "rich enough", "ofuctl serve"):
        assert expected in done.stdout
    assert "angle from volts: gain 26," in done.stdout and "Free simulation" in done.stdout
    refused = run(log, "--states", "angel", "--inputs", "volts")
    assert refused.returncode == 2
    assert "did you mean 'angle'" in refused.stderr


@pytest.mark.soak
def test_a_million_rows(here):
    result = identify(write_log(here / "log.csv", rows=1_000_000), *COLUMNS)
    assert (result["rows"], result["gaps"]) == (1_000_000, 0)
    assert result["model"]["A"] == [[pytest.approx(1.7)]]
