"""Internal: one module per command, named after it, with a function `command`.

All of them are imported for `ofuctl --help`, so each imports its machinery inside the function.
"""
