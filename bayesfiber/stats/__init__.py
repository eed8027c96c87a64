"""Along-tract tests, group tests, reliability and heritability."""
