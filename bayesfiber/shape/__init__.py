"""Elastic alignment, templates and shape spaces."""
