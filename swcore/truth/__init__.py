"""Draws batches of trials."""
