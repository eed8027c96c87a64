"""Read and write streamlines, in RAS+ mm."""
