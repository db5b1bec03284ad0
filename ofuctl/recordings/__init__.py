"""Internal: reading recordings, for every tool that takes one."""
