"""The sampler of the along-tract model."""
