"""The checkpoint format, version 1.

A line of JSON (format, version, plant, and each array's name, type and shape), then the arrays'
bytes in that order, then the CRC-32 of everything before it, little-endian.
"""

import json
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.service.file_writer import replace_file
from protocol.errors import InputError

Snapshot = dict[str, NDArray[Any]]

_FORMAT = "ofuctl checkpoint"
_VERSION = 1
_CRC_BYTES = 4
_NUMBER_TYPE = re.compile(r"[<>|][iuf][1248]")


def write_checkpoint(path: Path, plant: str, snapshot: Snapshot) -> None:
    """Replace `path` atomically: after any crash it holds the old checkpoint or the new one."""
    replace_file(path, _with_checksum(_pieces(plant, snapshot)), ".tmp")


def read_checkpoint(path: Path) -> tuple[str, Snapshot]:
    """The plant's name and its snapshot. Raises InputError for a file that cannot be trusted."""
    data = path.read_bytes()
    body = memoryview(data)[:-_CRC_BYTES]
    try:
        offset = data.index(b"\n") + 1
        header = json.loads(data[:offset])
        if (header["format"], header["version"]) != (_FORMAT, _VERSION):
            raise ValueError(f"it is not version {_VERSION} of this format")
        if zlib.crc32(body) != int.from_bytes(data[-_CRC_BYTES:], "little"):
            raise ValueError("its checksum is wrong")
        snapshot = {}
        for name, kind, shape in header["arrays"]:
            if not _NUMBER_TYPE.fullmatch(kind):
                raise ValueError(f"{name} does not hold numbers")
            array = np.frombuffer(body, np.dtype(kind), math.prod(shape), offset)
            snapshot[name] = array.reshape(shape).copy()
            offset += array.nbytes
        return header["plant"], snapshot
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise InputError(f"the checkpoint is damaged or unknown: {error}") from None


def _with_checksum(pieces: Iterator[memoryview]) -> Iterator[memoryview]:
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
        yield piece
    yield memoryview(crc.to_bytes(_CRC_BYTES, "little"))


def _pieces(plant: str, snapshot: Snapshot) -> Iterator[memoryview]:
    arrays = [[name, array.dtype.str, array.shape] for name, array in snapshot.items()]
    header = {"format": _FORMAT, "version": _VERSION, "plant": plant, "arrays": arrays}
    yield memoryview(json.dumps(header).encode() + b"\n")
    for array in snapshot.values():
        yield array.ravel().view(np.uint8).data
