"""Internal: the control-quality studies and the benchmarks. Their commands are the interface."""
