"""Internal: driving any plant, simulated or real, through a `Link`."""
