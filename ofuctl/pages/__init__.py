"""Internal: what the report and the live page share: thinning, plot data and the browser code."""
