"""Internal: the learner for plants with lag, dead time and noisy sensors."""
