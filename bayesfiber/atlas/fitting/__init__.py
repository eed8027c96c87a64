"""From the two declarations to their samplers, and from draws to fits."""
