"""Internal: soft limits, look-ahead and measured loads, on top of any linear law."""
