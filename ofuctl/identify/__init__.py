"""Internal: a starting model from a log or a recording, for `ofuctl identify`."""
