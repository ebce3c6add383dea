"""R scripts that repeat an analysis: of a real trial, or of one that was simulated."""
