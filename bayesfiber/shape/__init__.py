"""Elastic alignment, templates, FPCA and compression."""
