"""Each plant's orders. Like its trip, they are kept apart from its model.

The format, version 1: beside a plant's checkpoint, an `.orders` file of JSON with `format`,
`version`, `plant`, and `orders` as `Orders.as_dict` has them.
"""

from pathlib import Path

from controller_service.service.log import Log
from controller_service.service.orders import Orders
from controller_service.service.plant_files import PlantFiles

_NONE = Orders()


class OrderBook:
    """With a `folder`, the orders outlive the process."""

    def __init__(self, log: Log, folder: Path | None = None) -> None:
        self.files = PlantFiles("orders", "orders", log, folder)
        self.by_plant = self.files.read(Orders.read)

    def of(self, plant: str) -> Orders:
        return self.by_plant.get(plant, _NONE)

    def keep(self, plant: str, orders: Orders) -> None:
        self.by_plant[plant] = orders
        self.save(plant)

    def save(self, plant: str) -> None:
        """On any thread. What is written is what stands by then, a profile's progress included."""
        self.files.write(plant, lambda: self.of(plant).as_dict())
