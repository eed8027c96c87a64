"""Which connections of a network vary with a term: a resampling test and a Bayesian model."""
