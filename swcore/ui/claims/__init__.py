"""The parts of the Check a claim page."""
