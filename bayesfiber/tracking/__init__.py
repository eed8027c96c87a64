"""From a diffusion scan to streamlines."""
