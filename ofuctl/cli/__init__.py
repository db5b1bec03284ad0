"""Internal: the `ofuctl` command."""
