"""A checked scenario made ready to run."""
