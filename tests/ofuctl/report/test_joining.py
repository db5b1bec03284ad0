"""One report over several recordings."""

import json
import shutil

import pytest

from controller_service import Controller
from controller_service.recording import Recorder
from tests.ofuctl.recordings.runs import TRIP, Rig, finish


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """The controller is away for 15 s; the rig pauses for a minute; then it has another dt."""
    folder = tmp_path_factory.mktemp("restarts")
    recorder = Recorder(folder)

    def rig(second, first=0, plant="oven", dt=0.01):
        controller = Controller(n=1, m=1, method="sw-ofu", candidates=0, dt=dt)
        made = Rig(recorder, controller, plant, resumed=first > 0, tick=first)
        made.track._epoch_ns += second * 10**9
        return made

    rig(-100, dt=0.02).run(5).track.close()
    rig(0).run(10).alarms("diverging", trip=TRIP).run(10).act(x_ref=[3.0]).track.close()
    rig(15, 1520).run(30, x_ref=[3]).track.close()
    rig(50).act(reset=True).track.close()
    rig(75).run(40).track.close()
    rig(0, plant="tank").run(5).track.close()
    return sorted(finish(recorder, folder), key=lambda path: path.name)


def report(ofuctl, folder, *arguments):
    status, out, err = ofuctl("report", *arguments, "--out", folder, "--json")
    assert status == 0, err
    return json.loads(out)


def test_a_folder_is_one_run_with_its_breaks(paths, ofuctl, tmp_path):
    result = report(ofuctl, tmp_path, paths[0].parent, "--plant", "oven")
    texts = " ".join(finding["text"] for finding in result["findings"])
    assert (result["ticks"], result["files"]) == (90, list(map(str, paths[1:5])))
    assert "Just before 15.2 s" in texts and "a gap of 1,500 ticks" in texts
    assert "the model was kept" in texts and "the rig started again, after a pause of" in texts
    assert f"another n, m, dt or number of loads: {paths[0].name}." in texts
    assert "never answered" not in texts and "up to the end" not in texts
    assert (result["alarms"], len(result["trips"])) == ({"diverging": 10}, 1)
    assert [action["do"] for action in result["actions"]] == [{"x_ref": [3]}, {"reset": True}]
    steps = [each for each in result["set_point_changes"] if each["kind"] == "step"]
    assert [each["to"] for each in steps] == [3, 0] and steps[0]["time"] == pytest.approx(15.2)
    assert steps[1]["time"] > 70


def test_files_are_joined_only_when_asked_in_any_order_and_once(paths, ofuctl, tmp_path):
    assert report(ofuctl, tmp_path, paths[2])["ticks"] == 30
    assert "--join" in ofuctl("report", paths[4], "--out", tmp_path)[1]
    assert report(ofuctl, tmp_path, paths[2], "--join")["ticks"] == 90
    assert report(ofuctl, tmp_path, paths[0], "--join")["ticks"] == 5
    copy = shutil.copy(paths[1], tmp_path / "copy.mcap")
    assert report(ofuctl, tmp_path, paths[2], paths[1], copy, paths[2])["ticks"] == 50


def test_a_file_that_is_no_recording_does_not_spoil_its_folder(paths, ofuctl, tmp_path):
    assert "no recording in" in ofuctl("report", tmp_path)[2]
    shutil.copy(paths[1], tmp_path)
    (tmp_path / "empty.mcap").touch()
    result = report(ofuctl, tmp_path, tmp_path)
    assert result["ticks"] == 20 and "empty.mcap" in str(result["findings"])


def test_wrong_choices_are_named(paths, ofuctl):
    folder = paths[0].parent
    for arguments, complaint in (
        ([folder], "oven, tank; choose with --plant"),
        ([folder, "--plant", "ovn"], "'oven'"),
        ([paths[1], "--band", "0"], "--band"),
        ([paths[1], paths[2], "--out", paths[2], "--force"], "is a recording"),
    ):
        status, _, err = ofuctl("report", *arguments)
        assert status == 2 and complaint in err
