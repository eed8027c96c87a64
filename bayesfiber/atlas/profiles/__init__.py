"""Describe streamlines by the gray regions that they reach."""
