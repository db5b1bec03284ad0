"""Which plants are tripped. This is kept apart from their models, and only a reset clears it.

The format, version 1: beside a plant's checkpoint, a `.trip` file of JSON with `format`, `version`,
`plant`, and `trip`, which is null once it has been reset.
"""

from pathlib import Path

from controller_service.service.checkpoint_file import read_checkpoint
from controller_service.service.log import Log
from controller_service.service.plant_files import PlantFiles
from controller_service.snapshots import stored_trip
from protocol.errors import InputError
from protocol.trips import Trip


class Latches:
    """Used by the tick thread. With a `folder`, the trips outlive the process."""

    def __init__(self, log: Log, folder: Path | None = None) -> None:
        self.files = PlantFiles("trip", "trips", log, folder)
        self.trips = self.files.read(Trip.read)
        # Release 0.1 kept a trip inside the checkpoint.
        for path in folder.glob("*.checkpoint") if folder else ():
            if not path.with_suffix(".trip").exists():
                self._migrate(path)

    def of(self, plant: str) -> Trip | None:
        # A file that cannot be read may have held a trip.
        if self.files.was_unreadable(plant):
            self.trips[plant] = Trip(time=None)
        return self.trips.get(plant)

    def set(self, plant: str, trip: Trip | None) -> None:
        if trip is None:
            self.trips.pop(plant, None)
        else:
            self.trips[plant] = trip
        self.files.write(plant, lambda: trip and trip.as_dict())

    def close(self, patience: float = 2.0) -> None:
        self.files.close(patience)

    def _migrate(self, path: Path) -> None:
        try:
            plant, snapshot = read_checkpoint(path)
        except (InputError, OSError):
            return
        if trip := stored_trip(snapshot):
            self.set(plant, trip)
