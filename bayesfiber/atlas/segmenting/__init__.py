"""Label every streamline of a tractogram from a fit, and write its bundles."""
