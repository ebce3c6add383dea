"""Published results as runnable scenarios, and verdicts on claims."""
