"""How well the networks of repeated scans agree."""
