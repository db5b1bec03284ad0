"""Which plants are tripped. This is kept apart from their models, and only a reset clears it.

The format, version 1: beside a plant's checkpoint, a `.trip` file of JSON with `format`, `version`,
`plant`, and `trip`, which is null once it has been reset.
"""

import json
from pathlib import Path

from controller_service.service.checkpoint_file import read_checkpoint
from controller_service.service.checkpoints import checkpoint_name
from controller_service.service.file_writer import FileWriter, replace_file
from controller_service.service.log import Log
from controller_service.snapshots import stored_trip
from protocol.errors import InputError
from protocol.trips import Trip

_HEADER = {"format": "ofuctl trip", "version": 1}
_SUFFIX = ".trip"


class Latches:
    """Used by the tick thread. With a `folder`, the trips outlive the process."""

    def __init__(self, log: Log, folder: Path | None = None) -> None:
        self.trips: dict[str, Trip] = {}
        self._log, self._folder = log, folder
        self._unreadable: set[str] = set()
        self._writer = FileWriter("trips", self._write) if folder else None
        if folder is not None:
            self._read(folder)

    @property
    def problem(self) -> str | None:
        return self._writer.problem if self._writer else None

    def of(self, plant: str) -> Trip | None:
        # A file that cannot be read may have held a trip.
        if self._unreadable and _file_name(plant) in self._unreadable:
            self._unreadable.remove(_file_name(plant))
            self.trips[plant] = Trip(time=None)
        return self.trips.get(plant)

    def set(self, plant: str, trip: Trip | None) -> None:
        if trip is None:
            self.trips.pop(plant, None)
        else:
            self.trips[plant] = trip
        if self._writer is not None:
            self._writer.submit(plant, trip)

    def close(self, patience: float = 2.0) -> None:
        if self._writer is not None and not self._writer.close(patience):
            self._log.warning("trips_unwritten", reason=self.problem)

    def _write(self, plant: str, trip: Trip | None) -> None:
        assert self._folder is not None
        stored = _HEADER | {"plant": plant, "trip": trip and trip.as_dict()}
        replace_file(self._folder / _file_name(plant), [json.dumps(stored).encode()], ".trip-tmp")

    def _read(self, folder: Path) -> None:
        for path in folder.glob(f"*{_SUFFIX}"):
            try:
                stored = json.loads(path.read_bytes())
                known = all(stored[key] == value for key, value in _HEADER.items())
                if not known or _file_name(stored["plant"]) != path.name:
                    raise ValueError("it is of another version, or another plant's")
                if stored["trip"] is not None:
                    self.trips[stored["plant"]] = Trip.read(stored["trip"])
            except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
                self._unreadable.add(path.name)
                self._log.warning("trip_file_unreadable", file=str(path), reason=repr(error))
        # Release 0.1 kept a trip inside the checkpoint.
        for path in folder.glob("*.checkpoint"):
            if not path.with_suffix(_SUFFIX).exists():
                self._migrate(path)

    def _migrate(self, path: Path) -> None:
        try:
            plant, snapshot = read_checkpoint(path)
        except (InputError, OSError):
            return
        if trip := stored_trip(snapshot):
            self.set(plant, trip)


def _file_name(plant: str) -> str:
    return str(Path(checkpoint_name(plant)).with_suffix(_SUFFIX))
