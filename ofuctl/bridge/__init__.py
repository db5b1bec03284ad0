"""Internal: real devices as plants, for `ofuctl bridge`."""
