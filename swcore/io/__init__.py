"""Reading what users bring, and writing exports."""
