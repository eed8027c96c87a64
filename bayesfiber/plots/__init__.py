"""Figures; each function takes a result and returns its figure."""
