"""Where work runs: worker processes, executors, and the dashboard's queue."""
