"""Estimators that are a plain function of the cell means, with no likelihood or scores."""
