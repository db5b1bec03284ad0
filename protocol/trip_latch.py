"""Internal: the trip that a `Link` holds, and its agreement with the controller about it."""

from protocol.box import Box
from protocol.messages import Message
from protocol.settings import Settings
from protocol.trips import Trip


class TripLatch:
    """What the controller has to be told is put into `news`, which rides on the next states."""

    def __init__(self, settings: Settings, news: Message) -> None:
        self.trip: Trip | None = None
        self.box = Box(settings)
        self._settings, self._news = settings, news
        self._report: Message = {}

    def set_limits(self, settings: Settings) -> None:
        self._settings = settings
        self.box.set_limits(settings)

    def latch(self, trip: Trip, reading: list[float]) -> None:
        """Trip on the rig's side. An earlier trip keeps its own cause."""
        if self.trip is None:
            self._keep(trip, reading)
            self.tell()

    def tell(self) -> None:
        self._news.update(self._report)

    def follow(self, control: Message, reading: list[float]) -> None:
        """Take a reply. Only a controller that has known of a trip can say that it was reset."""
        unheard, told = "trip" in self._news, control.get("trip")
        self._news.clear()
        if control.get("mode") == "tripped":
            if self.trip is None or told not in (None, self._report["trip"]):
                self._keep(Trip.read(told) if told else self.box.breach(reading) or Trip(), reading)
        elif unheard:
            self.tell()
        else:
            self.trip, self._report = None, {}

    def _keep(self, trip: Trip, reading: list[float]) -> None:
        self.trip = trip.named(self._settings)
        self._report = {"trip": self.trip.as_dict()}
        # A controller of release 0.1 knows a trip only by a reading outside its box.
        if self.box.breach(reading):
            self._report["tripped_at"] = reading[:]
