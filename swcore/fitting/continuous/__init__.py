"""Linear mixed models whose cluster effect drifts in continuous time."""
