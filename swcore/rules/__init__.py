"""Rules that join several keys of a scenario."""
