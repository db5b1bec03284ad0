"""Internal: `ofuctl watch`, a live page fed by a controller's telemetry."""
