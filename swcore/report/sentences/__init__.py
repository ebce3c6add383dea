"""A result in, plain sentences out. Nothing here computes a statistic."""
