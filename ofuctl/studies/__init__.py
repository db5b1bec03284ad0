"""Internal: the control-quality studies and the benchmarks. Their commands are the interface."""

from ofuctl.installation import load_own_protocol

# A worker process enters here, with the working folder and the scenarios' folders on its path.
load_own_protocol()
