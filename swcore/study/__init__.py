"""From what a user typed to a study that is known to run."""
