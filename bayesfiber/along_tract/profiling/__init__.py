"""Sample scalars along the bundles of one scan."""
