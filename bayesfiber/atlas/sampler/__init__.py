"""The compiled sampler of both mixtures."""
