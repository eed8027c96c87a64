"""Where along each tract a scalar varies with a term: a resampling test and a Bayesian model."""
