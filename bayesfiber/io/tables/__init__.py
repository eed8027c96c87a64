"""Read and write tables and matrices."""
