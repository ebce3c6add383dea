"""Published simulation studies as runnable scenarios, and their agreement with print."""
