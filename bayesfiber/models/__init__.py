"""PyMC declarations and their fits."""
