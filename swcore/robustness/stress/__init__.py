"""The stress test: which analysis keeps its coverage under every doubt, and at what cost."""
