"""The parts of the Misspecification map page."""
