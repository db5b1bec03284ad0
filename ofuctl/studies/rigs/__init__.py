"""Internal: `auto`, told only ranges and scales, against rivals designed on the true plant."""
