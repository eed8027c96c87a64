"""Samplers for mixtures of streamlines whose log densities are linear in a few statistics."""
