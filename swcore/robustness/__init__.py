"""How an analysis fares when the truth is not as assumed."""
