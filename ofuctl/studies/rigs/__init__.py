"""`auto`, told only ranges and scales, against rivals that were designed on the true plant."""
