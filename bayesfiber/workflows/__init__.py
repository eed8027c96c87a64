"""One file per command: read, compute, write."""
