"""Computed sentences and verdicts, against the numbers that they describe."""
