"""Internal: feeding a recording through the controller again, for `ofuctl replay`."""
