"""Damaged frames and checkpoints. `pytest -m soak -s` runs the long forms."""

import contextlib
import json
import random
import zlib
from collections import Counter
from pathlib import Path

import msgpack
import msgspec
import numpy as np
import pytest

from controller_service import Controller
from controller_service.service.checkpoint_file import read_checkpoint, write_checkpoint
from controller_service.service.states import KeyCheck, Sequencer, decode_plain
from controller_service.snapshots import stored_trip
from protocol.codec import decode, encode
from protocol.errors import InputError
from protocol.messages import WireError
from protocol.settings import Settings
from protocol.trips import Trip

LONG = [pytest.mark.soak, pytest.mark.timeout(3600)]
STATE = {
    **{"type": "state", "loop": "L0", "tick": 7, "x": [1.5, None], "x_ref": [0, 2.0], "law": True},
    **{"u_applied": 0.25, "episode": 1, "trip": Trip("x_max", 0, 9.0, 8.0, 1e9).as_dict()},
    **{"d": [3.0], "x_ref_ahead": [[0, 2.0], [1.0, 2.5]]},
}
SETTINGS = Settings.parse({"n": 2, "m": 1, "d_scale": [1]})
SPLINTERS = [b"[", b"]", b"{", b"}", b'"', b"-", b"1e999", b"null", b"[[]]", b"9" * 30, b"\xdd\xff"]


def damaged(data, draws, within=None):
    data = bytearray(data)
    for _ in range(draws.choice([1, 1, 2, 5])):
        at = draws.randrange((within or len(data)) + 1)
        data[at : at + draws.choice([0, 1, 1, 4])] = draws.choice(
            [b"", draws.randbytes(1), b"%d" % draws.randrange(10), draws.choice(SPLINTERS)]
        )
    return bytes(data[: draws.randrange(len(data))] if draws.random() < 0.05 else data)


@pytest.mark.parametrize("frames", [10_000, pytest.param(3_000_000, marks=LONG)])
def test_damaged_frame_is_read_or_refused_by_name(frames):
    draws, outcomes = random.Random(0), Counter()
    whole = [msgpack.packb(STATE), json.dumps(STATE).encode()]
    for _ in range(frames):
        try:
            message, as_json = decode(damaged(draws.choice(whole), draws))
            state = Sequencer(SETTINGS).read(message, None, as_json, 0.0)
        except WireError as error:
            outcomes[decode(encode(error.reply(), as_json=True))[0]["code"]] += 1
        else:
            assert [type(entry) for entry in state.x] == [float, float]
            assert str(Trip.read(message.get("trip"))) and KeyCheck().doubt(message) != ""
            outcomes["read"] += 1
    print(dict(outcomes))
    assert outcomes.keys() == {"read", "bad_message"}


@pytest.mark.parametrize("frames", [10_000, pytest.param(3_000_000, marks=LONG)])
def test_whatever_the_short_way_takes_the_long_way_reads_alike(frames):
    draws, taken = random.Random(0), 0
    first = {"type": "state", "loop": "L0", "tick": 5, "x": [0, 0], "episode": 1}
    plain = first | {"tick": 6, "x": [1.5, 2], "x_ref": [0, 2.0], "u_applied": [0.25], "law": True}
    oddities = [None, True, -1, 5, 2**63, 2.0, "1", [], [1], [True, 1], [None, 1], [[1, 2]], {}]
    for _ in range(frames):
        frame = msgpack.packb(plain | {draws.choice([*plain, "d"]): draws.choice(oddities)})
        frame = damaged(msgpack.packb(plain), draws) if draws.random() < 0.7 else frame
        short, long = Sequencer(SETTINGS), Sequencer(SETTINGS)
        short.read(first, (), False, 0.0), long.read(first, (), False, 0.0)
        try:
            state = short.follow(decode_plain(frame), (), 0.0)
        except (msgspec.MsgspecError, UnicodeDecodeError):
            continue
        if state is not None:
            taken += 1
            same = long.read(decode(frame)[0], (), False, 0.0)
            same.message, same.asks_for_law = None, bool(same.asks_for_law)
            assert repr(state) == repr(same)
    assert frames / 50 < taken < frames / 2


@pytest.mark.parametrize("kind", ["08", "O", "(2,)f8", None])
def test_checkpoint_of_anything_but_numbers_is_refused(tmp_path, kind):
    header = {
        "format": "ofuctl checkpoint",
        "version": 1,
        "plant": "a",
        "arrays": [["x", kind, []]],
    }
    body = json.dumps(header).encode() + b"\n" + bytes(16)
    (tmp_path / "file").write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    with pytest.raises(InputError, match="damaged"):
        read_checkpoint(tmp_path / "file")


@pytest.mark.parametrize("files", [200, pytest.param(50_000, marks=LONG)])
def test_damaged_checkpoint_is_refused_or_gives_a_working_controller(tmp_path, files):
    """Half of them get a header that is wrong under a checksum that is right."""
    draws, path, outcomes = random.Random(1), tmp_path / "checkpoint", Counter()
    controller = Controller(n=2, m=1, u_min=-5, u_max=5, x_max=9)
    for x in (0.1, 0.3, 0.2, 10):
        controller.step([x, 0])
    write_checkpoint(path, "rig", controller.snapshot())
    wholes = [path.read_bytes(), Path(__file__).with_name("version-1.checkpoint").read_bytes()]
    for _ in range(files):
        whole, resealed = draws.choice(wholes), draws.random() < 0.5
        data = damaged(whole, draws, whole.index(b"\n") if resealed else None)
        if resealed:
            data = data[:-4] + zlib.crc32(data[:-4]).to_bytes(4, "little")
        path.write_bytes(data)
        outcome = "refused"
        with contextlib.suppress(InputError):
            snapshot = read_checkpoint(path)[1]
            assert resealed or data == whole
            stored_trip(snapshot)
            controller.resume(snapshot)
            controller.reset()
            assert np.abs([controller.step([0.1, 0]) for _ in range(3)]).max() <= 5
            outcome = "resumed"
        outcomes[outcome] += 1
    print(dict(outcomes))
    assert outcomes["refused"] > files / 2 and outcomes["resumed"]
