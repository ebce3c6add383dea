"""Lessons: data files that ask for a prediction and explain a live result."""
