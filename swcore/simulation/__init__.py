"""Runs batches and grids; performance measures with Monte Carlo errors."""
