"""Endpoints, networks and connectivity profiles."""
