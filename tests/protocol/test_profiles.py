"""Profiles as people type them and as spreadsheets save them."""

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.profile import Profile
from protocol.profile_file import read_profile

SAME = {
    "bare.csv": "0,20\n630,60.5\n3600,1200\n",
    "typed.txt": "# bake\n time (min)   oven (°C)\n0    20\n10.5 60.5  # warm\n\n60 1200",
    "comment.csv": "# week 3, time in minutes\n0, 20\n10.5, 60.5\n60, 1200\n",
    "numpy.txt": "# time_s x_ref\n0e0 2e1\n6.3e2 6.05e1\n3.6e3 1.2e3\n",
    "german.csv": "sep=;\r\nOfen;;\r\nZeit [min];Soll;\r\n0;20;\r\n10,5;60,5;\r\n60;1.200;\r\n;;",
    "quoted.csv": '"time","x_ref","note"\n"0","20","start; slow"\n"630","60.5",\n"3,600","1,200",',
    "clock.tsv": "Step\tTime\tTemp\n1\t0:00:00\t20 °C\n2\t0:10:30\t60.5 °C\n3\t1:00:00\t1200 °C\n",
    "units.csv": "time,oven\nh,°C\n0,20\n0.175,60.5\n1,1200\n",
    "pandas.csv": ",x_ref,minutes\n0,20,0\n1,60.5,10.5\n2,1200,60\n",
    "lists.toml": 'unit = "min"\ntime = [0, 10.5, 60]\nx_ref = [20, 60.5, 1200]\n',
    "rows.toml": 'points = [[0, 20], [00:10:30, 60.5], ["1 h", 1200]]\n',
    "points.toml": "version = 1\n"
    + "".join(
        f"[[point]]\ntime = {t}\nx_ref = {x}\n" for t, x in [(0, 20), (630, 60.5), (3600, 1200)]
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_form_gives_the_same_profile(tmp_path, encoding):
    for name, text in SAME.items():
        (tmp_path / name).write_bytes(text.encode(encoding))
        read = Profile.parse(read_profile(tmp_path / name)).as_dict()
        assert read == {"time": [0, 630, 3600], "x_ref": [[20], [60.5], [1200]]}, name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,20\n10,4O\n", "line 2: '4O' is not a number"),
        ("O,20\n10,40\n", "line 1"),
        ("time,x\n0,20\n#DIV/0!,40\n20,50\n", "line 3"),
        ("time,x\n0,20\n10,\n20,50\n", "line 3: a value is missing"),
        ("time,x\n0,20,5\n10,40,5\n", "more figures than the header"),
        ("0;20\n1.200;40\n", "thousands"),
        ("0:00,20\n1:30,40\n", "hours or minutes"),
        ("time (fortnights),x\n0,20\n", "unit of time"),
        ("duration,x\n10,20\n20,30\n", "count from the start"),
        ("0,20\n60,40\n30,50\n", "30 s cannot follow 60 s"),
        ("time,x\n", "no row"),
        ("PK\x03\x04", "workbook"),
        ("0,1\n" * 10_001, "beyond the limit"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "profile.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_profile(tmp_path / "profile.csv")


def test_columns_go_to_the_states_that_they_name(tmp_path):
    (tmp_path / "two.csv").write_text("tick,Bottom (C),Top (C)\n0,1,2\n10,3,4\n", encoding="utf-8")
    table = read_profile(tmp_path / "two.csv")
    profile = Profile.parse(table, ["top", "bottom"], dt=0.5)
    assert profile.as_dict() == {"time": [0, 5], "x_ref": [[2, 1], [4, 3]]}
    with pytest.raises(InputError, match="name its columns top, bottom"):
        Profile.parse(table | {"names": ["bottom", "tpo"]}, ["top", "bottom"])


def test_it_ramps_soaks_steps_and_holds_its_ends():
    profile = Profile.parse({"time": [2, 6, 8, 8], "x_ref": [10, 30, 30, 5]})
    assert profile.at(np.array([0.0, 3, 6, 7.9, 8, 99])).ravel().tolist() == [10, 15, 30, 30, 5, 5]
