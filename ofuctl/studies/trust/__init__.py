"""Internal: whether `auto` can be left alone, judged on the process batch."""
