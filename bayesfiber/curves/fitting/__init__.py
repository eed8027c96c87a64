"""From the curve declarations to their sampler, and from draws to fits."""
