"""Widgets that edit the draft scenario."""
