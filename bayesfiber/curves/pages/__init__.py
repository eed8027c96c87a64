"""Reports of the curve models."""
