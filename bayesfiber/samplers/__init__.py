"""Compiled samplers: arrays in, arrays out, no PyMC."""
