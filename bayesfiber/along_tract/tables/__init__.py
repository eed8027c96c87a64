"""Read tables of tract profiles."""
