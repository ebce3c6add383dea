"""Power, sample size and the large-sample method."""
