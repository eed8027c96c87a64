"""What the fiber, nested and count mixtures share behind their declarations."""
