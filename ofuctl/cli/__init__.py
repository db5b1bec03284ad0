"""Internal: the `ofuctl` command."""

from ofuctl.installation import load_own_protocol

load_own_protocol()
