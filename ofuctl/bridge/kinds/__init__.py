"""Internal: the kinds of device, each a `DeviceTable` and its `Connection`."""
