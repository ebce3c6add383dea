"""Model-robust standardisation (Fang et al. 2025)."""
