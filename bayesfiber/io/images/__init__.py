"""Read and write images and parcellations."""
