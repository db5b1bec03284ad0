"""Internal: an indexed MCAP file that grows by whole chunks, built from the library's records.

The library's own Writer takes messages one at a time, keeps the whole index in memory and cannot
carry on after a failed write. A recorder that runs for days beside a control loop needs all three.
"""

import contextlib
import os
import struct
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import LIBRARY_IDENTIFIER, MCAP0_MAGIC
from numpy.typing import NDArray

from protocol.platform import hold_file

MESSAGE_HEAD = np.dtype(
    [
        ("opcode", "u1"),
        ("length", "<u8"),
        ("channel", "<u2"),
        ("sequence", "<u4"),
        ("log_time", "<u8"),
        ("publish_time", "<u8"),
    ]
)
RECORD_HEAD_BYTES = 9
_INDEX_BYTES_IN_MEMORY = 2**15
_compressor = zstandard.ZstdCompressor(level=1)


class Messages(NamedTuple):
    """k messages of one channel and one size: times (k,) in ns, and payloads (k, size) of bytes."""

    channel: int
    times: NDArray[Any]
    payloads: NDArray[np.uint8]


def _encoded(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return builder.end()


def first_metadata(path: Path) -> str | None:
    """The name of the metadata that follows the header, if the file begins as a McapFile does."""
    with open(path, "rb") as file:
        head = file.read(1024)
    with contextlib.suppress(struct.error, OverflowError):
        magic, _, length = struct.unpack_from("<8sBQ", head)
        start = len(magic) + RECORD_HEAD_BYTES + length
        opcode, _, size = struct.unpack_from("<BQI", head, start)
        if magic == MCAP0_MAGIC and opcode == Opcode.METADATA:
            return head[start + RECORD_HEAD_BYTES + 4 :][:size].decode(errors="replace")
    return None


class McapFile:
    """Never overwrites a file. A failed call raises OSError and leaves the file as it was."""

    def __init__(
        self,
        path: Path,
        schemas: Sequence[records.Schema],
        channels: Sequence[records.Channel],
        metadata: records.Metadata,
    ) -> None:
        self._schemas, self._channels, self._metadata = schemas, channels, metadata
        self._file = path.open("xb", buffering=0)
        hold_file(self._file.fileno())
        self._size = self._chunks = 0
        self._counts: Counter[int] = Counter()
        self._start = self._end = 0
        head = MCAP0_MAGIC + _encoded(records.Header("", LIBRARY_IDENTIFIER))
        self._metadata_offset = len(head)
        try:
            self._append(head + _encoded(metadata, *schemas, *channels))
        except OSError:
            self._file.close()
            path.unlink()
            raise
        self._index = tempfile.SpooledTemporaryFile(  # noqa: SIM115
            _INDEX_BYTES_IN_MEMORY, dir=str(path.parent)
        )
        self._index_whole = True

    def rewrite_metadata(self, metadata: records.Metadata) -> None:
        """Replace the metadata by one of the same length, which even a full disk allows."""
        self._write_at(self._metadata_offset, _encoded(metadata))

    def add_chunk(self, groups: Sequence[Messages]) -> None:
        data = bytearray()
        entries: dict[int, list[tuple[int, int]]] = {}
        for group in groups:
            framed = _framed(group)
            offsets = range(len(data), len(data) + framed.size, framed.shape[1])
            entries.setdefault(group.channel, []).extend(
                zip(group.times.tolist(), offsets, strict=True)
            )
            data += framed.data
        start = min(int(group.times.min()) for group in groups)
        end = max(int(group.times.max()) for group in groups)
        packed = _compressor.compress(data)
        chunk = _encoded(records.Chunk("zstd", packed, end, start, zlib.crc32(data), len(data)))
        indexes, index_offsets = b"", {}
        for channel, pairs in entries.items():
            index_offsets[channel] = self._size + len(chunk) + len(indexes)
            indexes += _encoded(records.MessageIndex(channel, pairs))
        summary_entry = records.ChunkIndex(
            chunk_start_offset=self._size,
            chunk_length=len(chunk),
            compression="zstd",
            compressed_size=len(packed),
            uncompressed_size=len(data),
            message_start_time=start,
            message_end_time=end,
            message_index_length=len(indexes),
            message_index_offsets=index_offsets,
        )
        self._append(chunk + indexes)
        self._start, self._end = self._start or start, max(self._end, end)
        self._chunks += 1
        self._counts.update({channel: len(pairs) for channel, pairs in entries.items()})
        try:
            self._index.write(_encoded(summary_entry))
        except OSError:
            self._index_whole = False

    def close(self) -> None:
        """End the file properly if the disk allows; its chunks can be read in any case."""
        with contextlib.suppress(OSError):
            self._append(_encoded(records.DataEnd(0)))
            footer = self._write_summary() if self._index_whole else records.Footer(0, 0, 0)
            self._append(_encoded(footer) + MCAP0_MAGIC)
            os.fsync(self._file)
        with contextlib.suppress(OSError):
            self._index.close()
        with contextlib.suppress(OSError):
            self._file.close()

    def _write_summary(self) -> records.Footer:
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=self._counts.total(),
            message_start_time=self._start,
            message_end_time=self._end,
            metadata_count=1,
            schema_count=len(self._schemas),
        )
        metadata_index = records.MetadataIndex(
            self._metadata_offset, len(_encoded(self._metadata)), self._metadata.name
        )
        self._index.seek(0)
        groups: dict[Opcode, Iterable[bytes]] = {
            Opcode.SCHEMA: [_encoded(*self._schemas)],
            Opcode.CHANNEL: [_encoded(*self._channels)],
            Opcode.STATISTICS: [_encoded(statistics)],
            Opcode.METADATA_INDEX: [_encoded(metadata_index)],
            Opcode.CHUNK_INDEX: iter(partial(self._index.read, 2**20), b""),
        }
        summary_start, offsets = self._size, []
        for opcode, pieces in groups.items():
            start = self._size
            for piece in pieces:
                self._append(piece)
            offsets.append(records.SummaryOffset(opcode, start, self._size - start))
        offsets_start = self._size
        self._append(_encoded(*offsets))
        return records.Footer(summary_start, offsets_start, summary_crc=0)

    def _append(self, data: bytes) -> None:
        try:
            self._write_at(self._size, data)
        except OSError:
            self._file.truncate(self._size)
            raise
        self._size += len(data)

    def _write_at(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]


def _framed(group: Messages) -> NDArray[np.uint8]:
    """One Message record per row."""
    count, size = group.payloads.shape
    heads = np.zeros(count, MESSAGE_HEAD)
    heads["opcode"] = Opcode.MESSAGE
    heads["length"] = MESSAGE_HEAD.itemsize - RECORD_HEAD_BYTES + size
    heads["channel"] = group.channel
    heads["log_time"] = heads["publish_time"] = group.times
    return np.hstack([heads.view(np.uint8).reshape(count, -1), group.payloads])
