"""The compiled sampler of the along-tract model."""
