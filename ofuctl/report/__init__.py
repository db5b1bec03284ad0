"""Internal: one HTML page about a recording, for `ofuctl report`."""
