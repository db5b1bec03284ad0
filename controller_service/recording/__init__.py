"""Internal: the format of recordings, and writing them."""

from controller_service.recording.recorder import Recorder
from controller_service.recording.track import Track

__all__ = ["Recorder", "Track"]
