"""Compress tractograms to within a stated distance."""
