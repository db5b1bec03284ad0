"""Internal: `ofuctl watch`, the operator's panel, fed by a controller's telemetry."""
