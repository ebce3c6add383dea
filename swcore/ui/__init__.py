"""Shared widgets, state and jobs: the only part of swcore that imports Streamlit."""
