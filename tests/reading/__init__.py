"""Files as people save them, and the analysis of one trial."""
