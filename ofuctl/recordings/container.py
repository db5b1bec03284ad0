"""Internal: the messages in an MCAP file, also one that is damaged, cut short or still growing."""

import io
import os
import struct
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.stream_reader import get_chunk_data_stream
from mcap.writer import MCAP0_MAGIC
from zstandard import ZstdError

from controller_service.recording import file_format
from controller_service.recording.file_format import Topic

MALFORMED = (ValueError, TypeError, LookupError, AttributeError, struct.error, McapError)

_RECORD = struct.Struct("<BQ")
_MESSAGE = struct.Struct("<H4xQ8x")  # channel and log time
# A file may end in a chunk that holds only a gap.
_TAIL_CHUNKS = 2
_KNOWN = frozenset(Opcode)
_READ = frozenset({Opcode.CHUNK, Opcode.MESSAGE, Opcode.CHANNEL, Opcode.METADATA})
_TOPICS = {topic.path: topic for topic in Topic}


class Container:
    """After a pass over the file, `dropped` counts the ticks that the recorder lost, `complete`
    says that it was closed, and `damaged` that part of it was unreadable."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.dropped = 0
        self.complete = self.damaged = False

    @staticmethod
    def is_recording(path: str | Path) -> bool:
        with open(path, "rb") as file:
            return file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC

    def _messages(self, tail: bool = False) -> Iterator[tuple[Topic, int, memoryview]]:
        """(topic, log time, payload) in the file's order. A damaged chunk reads as a gap."""
        topics: dict[int, Topic] = {}
        for opcode, body in _last_chunks(self._records()) if tail else self._records():
            try:
                for kind, content in _unchunked(opcode, body):
                    if kind == Opcode.MESSAGE:
                        channel, time_ns = _MESSAGE.unpack_from(content)
                        if channel in topics:
                            yield topics[channel], time_ns, content[_MESSAGE.size :]
                    elif kind == Opcode.CHANNEL:
                        declared = records.Channel.read(_stream(content))
                        if declared.topic in _TOPICS:
                            topics[declared.id] = _TOPICS[declared.topic]
                    elif kind == Opcode.METADATA:
                        found = records.Metadata.read(_stream(content))
                        if found.name == file_format.METADATA_NAME:
                            self.dropped = max(self.dropped, int(found.metadata["dropped"]))
            except (*MALFORMED, ZstdError, MemoryError, OverflowError, RuntimeError):
                self.damaged = True
                yield Topic.GAP, 0, memoryview(b'{"dropped": 0}')

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """The whole records of the data section that can matter."""
        with open(self.path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(max(0, size - len(MCAP0_MAGIC)))
            closed = file.read() == MCAP0_MAGIC
            file.seek(len(MCAP0_MAGIC))
            while len(head := file.read(_RECORD.size)) == _RECORD.size:
                opcode, length = _RECORD.unpack(head)
                if opcode == Opcode.DATA_END:
                    self.complete = True
                    return
                # A power cut can leave zeros at the end, and no record has the opcode 0.
                if opcode == 0 or length > size - file.tell():
                    break
                body = file.read(length)
                if opcode in _READ:
                    yield opcode, body
                elif opcode not in _KNOWN:
                    self.damaged = True
            self.damaged |= closed


def _last_chunks(found: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """The records with all but the last chunks left out."""
    chunks: deque[tuple[int, bytes]] = deque(maxlen=_TAIL_CHUNKS)
    for record in found:
        if record[0] == Opcode.CHUNK:
            chunks.append(record)
        else:
            yield record
    yield from chunks


def _stream(data: bytes | memoryview) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(data))


def _unchunked(opcode: int, body: bytes) -> Iterator[tuple[int, memoryview]]:
    """The records in a chunk, without the library's object for each; any other record as it is."""
    if opcode != Opcode.CHUNK:
        yield opcode, memoryview(body)
        return
    stream, size = get_chunk_data_stream(records.Chunk.read(_stream(body)), validate_crc=True)
    data, start = memoryview(stream.read(size)), 0
    while start < size:
        opcode, length = _RECORD.unpack_from(data, start)
        start += _RECORD.size + length
        yield opcode, data[start - length : start]
