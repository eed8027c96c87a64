"""Tractograms, images and errors."""
