"""Internal: the measurements of `ofuctl bench`, one module for each kind."""
