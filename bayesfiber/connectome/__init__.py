"""Networks of brain regions from a tractogram."""
