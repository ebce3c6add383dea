"""Power by formula and by simulation, and the size that reaches a target."""
