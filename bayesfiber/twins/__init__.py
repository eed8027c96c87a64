"""Heritability from twins."""
