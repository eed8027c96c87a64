"""Name the bundles of a tractogram with an atlas: two mixtures over connectivity profiles, and their commands."""
